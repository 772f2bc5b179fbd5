function [estimate, ok] = jaxlr_sense(folder, settings, measure)
%JAXLR_SENSE  Run `jaxlr sense` against a device, from MATLAB or Octave.
%   [ESTIMATE, OK] = JAXLR_SENSE(FOLDER, SETTINGS, MEASURE) keeps the run in FOLDER, and goes on
%   with it if it was interrupted. SETTINGS are the command's flags. MEASURE(LEFT, RIGHT) is your
%   device: it gives LEFT' * L * RIGHT with noise. If it takes a third argument, that is true when
%   only the diagonal is wanted. ESTIMATE has the field matrix, and OK says whether to trust it.

ok = call(folder, settings);
readings = fullfile(folder, 'readings.mat');
while ~isfile(fullfile(folder, 'estimate.mat'))
    step = numel(dir(fullfile(folder, 'map-*.mat')));
    map = load(fullfile(folder, sprintf('map-%d.mat', step)));
    if any(isfield(map, {'matrix', 'weights', 'mixing'}))
        error('jaxlr:map', 'Map %d is not of the form left'' * L * right; apply it yourself.', step);
    end
    % A choice of lines is sparse, and a sparse matrix cannot multiply one in single precision.
    given = {full(map.left), full(map.right), isfield(map, 'pairs')};
    Y = measure(given{1:2 + (nargin(measure) == 3)});
    save(readings, 'Y', '-v7');  % Octave's own default is text
    ok = call(folder, sprintf('--readings "%s" --step %d', readings, step));
end
estimate = load(fullfile(folder, 'estimate.mat'));
end

function ok = call(folder, flags)
status = system(sprintf('jaxlr sense "%s" --format mat %s', folder, flags));
if status ~= 0 && status ~= 1
    error('jaxlr:failed', 'jaxlr sense stopped with status %d; the run in %s is kept.', status, folder);
end
ok = status == 0;
end

"""The parts of `Tracker`: its memory, the forecast of a frame, measuring that, and learning from it."""

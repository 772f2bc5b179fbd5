"""A run for the tests to start in processes of its own. Usage: job.py MODE ARGUMENTS..."""

import functools
import json
import os
import signal
import sys

import jax
import jax.numpy as jnp

import jaxlr
from jaxlr.montecarlo._checkpoint import Checkpoint

SEED = 0


def sense(key):
    truth = jaxlr.synthetic.low_rank(key, (6, 9), 2)
    return jaxlr.nmse(jaxlr.two_step(key, jaxlr.simulate(key, truth, 0.01), 2, pilots=4, power=100.0), truth)


def decompose(key):
    """Batched, and on two devices at once, this hangs jax 0.10."""
    return jnp.linalg.svd(jax.random.normal(key, (60, 60)))[0][0, 0] ** 2


def decompose_stack(key):
    return jax.vmap(decompose)(jax.random.split(key, 8)).mean()


GRID = {"scale": [1, 2.5], "size": [3, 5]}
RUNS = {"sense": (sense, 1003), "decompose": (decompose, 301), "stack": (decompose_stack, 21)}


def report(names, **options):
    results = {
        name: jaxlr.monte_carlo(RUNS[name][0], jax.random.key(SEED), RUNS[name][1], **options)
        for name in names
    }
    print(json.dumps({name: [result.values.tolist(), result.device] for name, result in results.items()}))


def report_in_mesh():
    """Twice a uniform number, from data that is passed, captured, or summed over the mesh."""
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        key, ones = jax.random.key(SEED), jax.device_put(jnp.ones(2), jax.P("x"))
        add = jax.shard_map(lambda part: jax.lax.psum(part[0], "x"), in_specs=jax.P("x"), out_specs=jax.P())
        trials = [
            lambda key, data: data.sum() * jax.random.uniform(key),
            lambda key, data: ones.sum() * jax.random.uniform(key),
            lambda key, data: add(data * jax.random.uniform(key)),
        ]
        print(json.dumps([jaxlr.monte_carlo(each, key, 5, args=(ones,)).values.tolist() for each in trials]))


def swept(**options):
    def trial(key, scale, size):
        return {"mean": scale * jax.random.normal(key, (size,)).mean(), "flags": (scale > 1, jnp.arange(2))}

    return jaxlr.sweep(trial, jax.random.key(SEED), 300, GRID, ["size"], batch_size=4, **options)


def main(mode, *arguments):
    jax.config.update("jax_enable_x64", True)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 2)
        report(RUNS)
    elif mode == "mesh":
        jax.config.update("jax_num_cpu_devices", 2)
        report_in_mesh()
    elif mode == "hosts":
        address, index, path = arguments
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
        report(["sense"], checkpoint=path, batch_size=20)
    else:
        save = Checkpoint.save

        def save_and_die(self):
            save(self)
            if sum(record.tally.done > 0 for record in self.records) > len(self.records) // 2:
                os.kill(os.getpid(), signal.SIGKILL)

        Checkpoint.save = save_and_die
        run = swept if mode == "killed sweep" else functools.partial(report, ["sense"], batch_size=100)
        run(checkpoint=arguments[0], checkpoint_seconds=0)


if __name__ == "__main__":
    main(*sys.argv[1:])

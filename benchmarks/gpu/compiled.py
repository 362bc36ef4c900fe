"""What an H100 would be given, found by compiling for one without having one.

`python -m benchmarks.gpu.compiled DESCRIPTION` needs CUDA's compiler and JAX's CUDA plugin, whose
libraries it does not need. DESCRIPTION is XLA's `GpuTargetConfigProto` of the card, as text.
"""

import importlib.metadata
import re
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import ais_jax as aj
from ais_jax._compiling import GPU_OPTIONS
from ais_jax._device import Device, assume
from ais_jax.engine.run import Run
from ais_jax.functions.evaluator import Evaluator
from ais_jax.functions.jaxprs import cost_of
from ais_jax.runtime.chunks import Mapped
from benchmarks.common import header, row
from benchmarks.gpu import calls, studies
from benchmarks.problems import paper_density

# JAX takes three quarters of the card's memory.
CARD, REPLICATES = 84_942_979_072, 1000
H100 = Device.gpu(0.75 * CARD)
METHODS = {
    "the paper's `wais`": studies.paper_wais,
    "the default `wais`": studies.default_wais,
    "`amis`": lambda dim: aj.amis(aj.StudentT(np.zeros(dim), np.eye(dim), 5)),
    "`mpmc`": lambda dim: aj.mpmc(
        aj.Mixture([aj.StudentT(np.full(dim, loc), np.eye(dim), 5) for loc in range(3)])
    ),
}
_FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}


def planned(replicate):
    """The chunk that a call of `replicate` would compile, which is stopped just before that."""

    class PlannedError(Exception):
        pass

    def stop(mapped):
        raise PlannedError(mapped.plan())

    try:
        with mock.patch.object(Mapped, "worker", stop):
            replicate(jax.random.key(0))
    except PlannedError as stopped:
        return stopped.args[0]
    raise AssertionError("The runs were not mapped.")


def regression(rows):
    x, y = studies.regressions(1, rows)
    return aj.Target(studies.logistic, args=(x[0], y[0]))


def operations(text, name):
    """The operations of a computation in compiled text, each counted once, with those of loops."""
    body = re.search(rf"^%?{re.escape(name)} \(.*?^}}", text, re.DOTALL | re.MULTILINE)[0]
    found = Counter()
    for kind, rest in re.findall(r" = .*? ([a-z-]+)\((.*)", body):
        if kind in ("call", "while"):
            found += operations(text, re.search(r"(?:body|to_apply)=%?([\w.-]+)", rest)[1])
        if kind == "conditional" or (kind == "while" and "known_trip_count" not in rest):
            found["host waits"] += 1
        elif kind not in {"call", "while", *_FREE}:
            found["copies" if kind == "copy" else "kernels"] += 1
    return found


def of_stage(text):
    """Those of the largest loop that the program enters."""
    loops = re.findall(r" while\(.*body=%?([\w.-]+)", text[text.index("\nENTRY") :])
    return max((operations(text, loop) for loop in loops), key=Counter.total)


def main(description):
    card = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    place = jax.sharding.SingleDeviceSharding(card.devices[0])

    def compile_for_card(function):
        key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=place)
        return jax.jit(function, compiler_options=GPU_OPTIONS).trace(key).lower().compile()

    def peak(compiled):
        usage = compiled.memory_analysis()
        return f"{(usage.temp_size_in_bytes + usage.output_size_in_bytes) / 2**30:.2f}"

    header("method", "d", "kernels", "copies", "host waits", "GiB")
    options = {"keep_draws": False, "on_nan": "warn", "noise": "independent"}
    for name, method in METHODS.items():
        for dim in (4, 16):
            target, pieces = aj.Target(paper_density), method(dim)
            evaluator = Evaluator.for_proposal(target, pieces.proposal)
            last = jax.vmap(
                Run.of(evaluator, target, pieces, studies.SCHEDULE, **options).traced_state
            )
            compiled = compile_for_card(lambda key: last(jax.random.split(key, REPLICATES)))  # noqa: B023
            found = of_stage(compiled.as_text())
            row(name, dim, found["kernels"], found["copies"], found["host waits"], peak(compiled))

    def report(name, function):
        estimate = cost_of(jax.make_jaxpr(function)(jax.random.key(0)).jaxpr).memory
        row(name, f"{estimate / CARD:.1%}", peak(compile_for_card(function)))

    header("work", "planned share of the card", "GiB once compiled")
    method, small, large = studies.default_wais(4), regression(20_000), regression(200_000)
    schedule = [1000] * 20
    call = planned(lambda key: aj.replicate(key, small, method, schedule, REPLICATES))
    report(
        f"1,000 replicates on 20,000 rows, {call.size} at a time",
        lambda key: aj.replicate(key, small, method, schedule, call.size),
    )
    report("one run on 200,000 rows", lambda key: aj.run(key, large, method, [50_000] * 4))
    for name in ("sample", "probability", "integrate, auto"):
        solve = jax.vmap(calls.CALLS[name].run)
        report(f"100 of {name}", lambda key, solve=solve: solve(jax.random.split(key, 100)))


if __name__ == "__main__":
    if not importlib.metadata.entry_points(group="jax_plugins"):
        print("JAX's CUDA plugin is not installed, so nothing is compiled.")
    else:
        jax.config.update("jax_platforms", "cpu")
        with assume(H100):
            main(Path(sys.argv[1]).read_text())

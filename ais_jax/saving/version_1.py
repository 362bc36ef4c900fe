"""The reader for version 1, which turns its descriptions into those of version 2.

Version 1 stored the library's own classes as they then were, and a checkpoint's arrays in the
alphabetical order of their attributes. Everything that is known of those classes is here.
"""

from typing import Any

import jax
import numpy as np

from ais_jax.saving.archive import Arrays, pack

_RESULTS = ("integral", "path_result", "posterior", "rare_event", "result", "tuned")
_SHORT_OF_THRESHOLD = (
    "The levels rose only to {level:.6g}, short of the threshold {threshold:.6g}. Use more or "
    "larger stages, and scale=False. The score may also be flat or bounded."
)
# Today's names for the arrays of a run's state, in their old order.
_RUN = """
    batch adapter.centre adapter.densities ledger.faults key adapter.learner.counts
    adapter.learner.log_alphas adapter.learner.summary adapter.learner.proposal
    adapter.learner.state adapter.learner.window ledger.sums adapter.figures method
    adapter.per_draw.reweighting.total ledger.draws.live adapter.per_draw.log_aim
    ledger.draws.log_proposal ledger.draws.log_weights ledger.draws.points
    adapter.per_draw.reweighting.reach adapter.per_draw.scaled_aim ledger.draws.values
    adapter.proposals ledger.subtotal ledger.tails
""".split()  # noqa: SIM905
# The old names of a result's attributes, and of its record's.
_THEN = {
    "_mean": "mean",
    "sums": "ledger",
    "draws": "past",
    "figures": "levels",
    "findings": "threshold",
}
# What a result now keeps of its search.
_OF_SEARCH = "_census.", "_hills.", "_stray", "_unfollowed"
_FINDING, _ABANDONED = "_record.findings.0.", "_record.abandoned."


def content(node: Any, arrays: Arrays) -> Any:
    """A saved object. Arrays that version 2 has in addition are added to ``arrays``."""
    if isinstance(node, list):
        return [content(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: content(item, arrays) for key, item in node.items()}
    kind, fields = node.get("class"), node.get("fields", {})
    if kind in _RESULTS:
        renamed = {"run" if k == "_record" else k.lstrip("_"): it for k, it in fields.items()}
        return {"class": kind, "fields": renamed}
    if kind == "cushioned_mixture":
        fields["heavy_shares"] = fields.pop("cushions")
        return {"class": "defensive_mixture", "fields": fields}
    return {"class": "run", "fields": _run(fields, arrays)} if kind == "record" else node


def _run(record: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    def parts(name: str, of: dict[str, Any] = record) -> dict[str, Any]:
        return dict(of[name]["fields"]) if of.get(name) else {}

    setup, past, tails = parts("setup"), parts("past"), parts("allowed_tails")
    plan, levels, findings = parts("plan", setup), record.get("levels"), []
    if levels is not None:
        threshold = record["threshold"]
        derived = _short_of_threshold(arrays[levels["array"]], arrays[threshold["array"]])
        notes = {k: pack(it, arrays, f"derived.{k}") | {"as": "jax"} for k, it in derived.items()}
        figures = {"dict": [["level", notes.pop("figures.level")], ["threshold", threshold]]}
        fields = notes | {"figures": figures, "template": _SHORT_OF_THRESHOLD}
        findings.append({"class": "finding", "fields": fields})
    abandoned = None
    if setup["is_adaptive"]:
        zeros = _nothing_abandoned(arrays[parts("faults")["points"]["array"]])
        notes = {k: pack(it, arrays) | {"as": "jax"} for k, it in zeros.items()}
        abandoned = {"class": "abandoned", "fields": notes}
    return {
        **{k: plan[k] for k in ("num_batches", "noise", "min_draws", "buffered")},
        **{k: setup[k] for k in ("dim", "dtype", "aim", "is_adaptive", "keep_draws", "on_nan")},
        **{k: past.get(k) for k in ("points", "live", "log_weights")},
        **{k: record[k] for k in ("log_alpha", "first_settled", "proposals", "updates")},
        "schedule": plan["sizes"],
        "batch_size": plan["width"],
        "extended_at": plan["pauses"],
        "integrand": setup["output"],
        "has_score": levels is not None,
        "stage_sums": parts("ledger")["matrix"],
        "total_sums": parts("totals")["matrix"],
        "largest_terms": parts("tails")["maxima"],
        "fault_counts": parts("faults")["counts"],
        "fault_points": parts("faults")["points"],
        "denominator": past.get("coverage"),
        "figures": {"dict": [] if levels is None else [["level", levels]]},
        "findings": {"list": findings},
        "tails": {"dict": [*map(list, tails.items())]} if tails else None,
        "misses_target": record.get("misses_target"),
        "abandoned": abandoned,
    }


def _nothing_abandoned(fault_points: np.ndarray) -> dict[str, np.ndarray]:
    """A run of that time kept no early draws."""
    point = np.zeros_like(fault_points[..., 0, :])
    return {"mass": point[..., 0].copy(), "point": point, "elite": point[..., 0].copy()}


def _short_of_threshold(levels: np.ndarray, threshold: np.ndarray) -> dict[str, np.ndarray]:
    """The finding of the cross-entropy method, which used to be made when it was read."""
    last = np.asarray(levels[..., -1])
    raised = np.asarray(last < threshold)
    return {"raised": raised, "fatal": np.zeros_like(raised), "figures.level": last}


def checkpoint(description: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's description. Its arrays get their names when :func:`named` is asked."""
    phases = [
        {"name": None, "steps": it["steps"], "notes": it["notes"]}
        | {"arrays": {str(number): note for number, note in enumerate(it["leaves"])}}
        for it in description["loops"]
    ]
    journal = {"draws": "by batch"} | description["journal"]
    journal["spot_checks"] = journal.pop("witnesses")
    return {"variables": {}} | description | {"phases": phases, "journal": journal}


def problem(given: dict[str, Any], request: dict[str, Any] | None = None) -> dict[str, Any]:
    """A call's arguments, with the objects in which the solvers used to hold some of them."""
    classes = {"init": "Starts", "nominal": "Nominal", "tolerance": "Tolerance"}
    classes["bounds"] = "Space" if "init" in given else "Box"
    if request is not None:
        given = given | {"budget": request["budget"]} | _tolerance(given, request)
    if "init" in given:
        given = given | {"bounds": given["bounds"] | {"centre": None}}
        # A call that leaves the later options alone is the one that it was.
        unused = {"method": "auto", "draws": None, "has_aux": False}
        given = {k: it for k, it in given.items() if k not in unused or not _is(it, unused[k])}
    held = {k: _instance(name, given[k]) for k, name in classes.items() if given.get(k) is not None}
    return given | held


def _is(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _tolerance(given: dict[str, Any], request: dict[str, Any]) -> dict[str, Any]:
    """It was a part of the problem, which each solver held in its own way."""
    asked = {name: it for name, it in request.items() if name not in ("budget", "cap")}
    if "nominal" in given:
        return asked
    if all(it is None for it in asked.values()):
        return {"tolerance": None}
    if "init" not in given:
        dtype = given["bounds"]["low"].dtype
        asked = {name: jax.numpy.asarray(it or 0, dtype) for name, it in asked.items()}
    return {"tolerance": asked}


def as_then(value: Any) -> Any:
    """What an object was called, for its digest."""
    if type(value).__name__ != "DefensiveMixture":
        return value
    fields = {"cushions" if k == "heavy_shares" else k: it for k, it in vars(value).items()}
    return _instance("CushionedMixture", fields)


def _instance(name: str, attributes: dict[str, Any]) -> Any:
    value = type(name, (), {})()
    vars(value).update(attributes)
    return value


def named(phase: str, leaves: list[Any], names: list[str]) -> dict[str, Any] | None:
    """The arrays of a phase under these names, or ``None`` if they cannot be its arrays.

    Those that a state of that time lacks are left out, and start afresh.
    """
    if "draws.nan_mass" in names:
        return _sets_of_sample(*leaves)
    if "draws.scores" in names:
        return _sets_of_probability(*leaves)
    if phase == "replicates" and (new := [it for it in names if it.startswith(_OF_SEARCH)]):
        old = named(phase, leaves, [it for it in names if it not in new])
        return old and old | {it: _unrecorded(it, old) for it in new}
    if any(it.startswith(_ABANDONED) for it in names):
        old = named(phase, leaves, [it for it in names if not it.startswith(_ABANDONED)])
        zeros = _nothing_abandoned(np.asarray(old["_record.faults.points"])) if old else {}
        return old and old | {_ABANDONED + name: it for name, it in zeros.items()}
    order = names
    if "strays.normals" in names:
        # The strays were one array, which the scouts give again.
        then = dict.fromkeys("strays" if it.startswith("strays.") else it for it in names)
        old = named(phase, leaves, [*then])
        return old and {name: it for name, it in old.items() if name != "strays"}
    if phase == "run":
        order = [it for start in _RUN for it in names if f"{it}.".startswith(f"{start}.")]
        order = [it for it in order if it != "adapter.learner.window.labels"]
    elif phase == "replicates" and "ess" in names:
        held = (it for it in names if not it.startswith(_FINDING) or it.endswith("threshold"))
        order = sorted(held, key=_old_place)
    if len(order) != len(leaves):
        return None
    arrays = dict(zip(order, leaves, strict=True))
    if (threshold := arrays.get(f"{_FINDING}figures.threshold")) is not None:
        derived = _short_of_threshold(arrays["_record.figures.level"], threshold)
        arrays |= {_FINDING + name: array for name, array in derived.items()}
    return arrays


def _unrecorded(name: str, rows: dict[str, Any]) -> np.ndarray:
    """A search of no starts, which found no modes and raises no finding."""
    if not name.startswith("_hills."):
        return np.zeros(len(rows["ess"]), np.float32)
    (count, components, dim), points = rows["_proposal.locs"].shape, rows["_record.draws.points"]
    forms = {
        "peaks": ((components - 1, points.shape[1]), points.dtype),
        "centres": ((components - 1, dim), points.dtype),
        "inverse_roots": ((components - 1, dim, dim), points.dtype),
        "log_heights": ((components - 1,), points.dtype),
        "is_mode": ((components - 1,), bool),
        "bounds": ((2, dim, 1), points.dtype),
        "labels": (points.shape[2:], np.int32),
    }
    shape, dtype = forms[name.removeprefix("_hills.")]
    return np.zeros((count, *shape), dtype)


def _old_place(name: str) -> list[str]:
    steps = name.split(".")
    return [_THEN.get(step, step) for step in steps[: 2 if steps[0] == "_record" else 1]]


def _sets_of_sample(nan_mass: Any, done: Any, counts: Any, where: Any, *engine: Any) -> Arrays:
    _, ledger, *_, live, log_weights, points, _ = engine
    count = len(ledger)
    size = int(np.sum(live)) // int(done)
    columns = np.asarray(points)[:, : count * size].reshape(-1, count, size)
    sets = {
        "draws.points": columns.swapaxes(0, 1),
        "draws.log_weights": np.asarray(log_weights)[: count * size].reshape(count, size),
        "draws.nan_mass": np.asarray(nan_mass) * (np.arange(count) == 0),
    }
    return {**_on_device(sets), "done": done, "faults.counts": counts, "faults.points": where}


def _sets_of_probability(done: Any, *draws: Any) -> Arrays:
    log_weights, normals, points, scores = draws
    at_nan = np.asarray(points).swapaxes(1, 2)[np.isnan(scores)]
    counts, where = np.zeros(3, normals.dtype), np.zeros((3, points.shape[1]), normals.dtype)
    counts[0], where[0] = len(at_nan), at_nan[:1].sum(axis=0)
    sets = {"log_weights": log_weights, "normals": normals, "points": points, "scores": scores}
    faults = _on_device({"faults.counts": counts, "faults.points": where})
    return {"done": done, **faults} | {f"draws.{name}": it for name, it in sets.items()}


def _on_device(arrays: Any) -> Any:
    return jax.device_put(arrays, may_alias=False)

"""The rules by which `make bench` turns runs into claims, and writes them into the page."""

import math
import os

import pytest

from benchmarks.speed import __main__ as command
from benchmarks.speed import ladder, page, timing, wais
from benchmarks.speed.harness import Bench, MeasurementError, Setting
from benchmarks.speed.tables import Ratio


@pytest.fixture
def climb(monkeypatch):
    """A method whose run of size n takes `cost · n` seconds, and is `spread / √n` off."""
    clock = [0.0]
    fake = type("Clock", (), {"perf_counter": staticmethod(lambda: clock[0])})
    monkeypatch.setattr(timing, "time", fake)
    monkeypatch.setattr(ladder, "time", fake)

    def make(cost, spread, largest=math.inf):
        def error_of(size, seed):
            clock[0] += cost * size
            return (-1) ** seed * spread / size**0.5 if size <= largest else None

        return ladder.Climb(error_of, [1, 4, 16, 64, 256], tolerance=0.2, seeds=10)

    return make


def test_a_race_finds_the_fastest_method_at_its_first_good_size(climb):
    cheap_but_noisy, best, slow = climb(1, 3), climb(2, 1), climb(500, 0.1)
    found = ladder.race([cheap_but_noisy, best, slow])
    assert found == {"size": 64, "seconds": 128, "rmse": 0.125, "runs": 10, "is_bound": False}
    assert slow.found["runs"] == 1


@pytest.mark.parametrize("limit", [5, 50, 500])
def test_a_race_that_runs_out_of_time_gives_a_true_lower_bound(climb, limit):
    found = ladder.race([climb(2, 1)], limit)
    assert found["is_bound"]
    assert 0 < found["seconds"] <= 128


def test_a_run_that_is_cut_off_is_a_bound_and_a_failed_ladder_is_infinite(climb):
    cut, failed = ladder.race([climb(2, 1, largest=4)]), ladder.race([climb(2, 100)])
    assert (cut["seconds"], cut["is_bound"]) == (32, True)
    assert str(Ratio.of({"seconds": 4}, cut, failed)) == "≥ 8.00"
    assert Ratio.of(failed, cut).value == 0


def test_a_section_rewrites_only_its_own_rows_whatever_the_others_do(tmp_path, monkeypatch):
    def child(self, function, arguments, options, setting):
        if function.__module__.endswith("amis"):
            raise OSError
        figures = {"seconds": 1 if function is wais.numpy else 0.5, "first": 3, "error": 0.1}
        return {
            "figures": figures,
            "seconds": 0,
            "date": "",
            "processor": "",
            "cores": 2,
            "versions": {},
        }

    monkeypatch.setattr(Bench, "_in_child", child)
    before, written = command.PAGE.read_text(), tmp_path / "page.md"
    bench = Bench(tmp_path / "figures.json")
    assert command.run(bench, ["amis", "nuts", "wais"], command.PAGE, written) == ["amis"]

    after = written.read_text()
    assert "| 100 | 16 | 100 s | 500 ms | 200 | 3.00 s |" in page.block_of(after, "wais")
    for name in set(command.SECTIONS) - {"wais"}:
        assert page.block_of(after, name) == page.block_of(before, name)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="make bench needs Linux")
def test_a_child_is_pinned_and_may_fail_and_its_figures_are_kept(tmp_path, monkeypatch):
    path, one_core = tmp_path / "figures.json", Setting(cores=1)
    bench = Bench(path)
    with pytest.raises(MeasurementError):
        bench.measure(timing.cores, "an argument too many", setting=one_core)
    assert bench.measure(timing.cores, setting=one_core) == 1
    bench.close()
    monkeypatch.delattr(Bench, "_in_child")
    assert Bench(path, reuse=True).measure(timing.cores, setting=one_core) == 1

"""Time the library beside its peers, and rewrite the tables of docs/performance.md."""

import argparse
import importlib
import time
import traceback
from pathlib import Path

from benchmarks.speed import page
from benchmarks.speed.harness import ROOT, Bench, UnavailableError

SECTIONS = (
    "wais", "amis", "mpmc", "pmc", "integrate", "nuts", "evidence", "hierarchies",
    "probability", "mapped", "waiting", "settings", "floor", "growth",
)  # fmt: skip
PAGE, FIGURES = ROOT / "docs" / "performance.md", ROOT / "build" / "bench"


def run(bench, names, source, destination):
    """Write the page after each section, and return the names of those with a failure."""
    modules = {name: importlib.import_module(f"{__package__}.{name}") for name in SECTIONS}
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        bench.begin_section()
        try:
            tables = modules[name].report(bench)
            block = "\n\n".join([*tables, page.caption(name, bench.used, bench.failures)])
            destination.write_text(page.with_block(source.read_text(), name, block))
            source = destination
            print(f"\n{block}\n")
        except UnavailableError as reason:
            print(f"Skipped, and its table is left as it was: {reason}")
        except Exception as error:
            traceback.print_exc()
            bench.failures.append(repr(error))
        failed += [name] * bool(bench.failures)
        print(f"== {name} took {time.perf_counter() - start:.0f} s", flush=True)
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--quick", action="store_true", help="a few rows, and leave the docs alone")
    parser.add_argument("--reuse", action="store_true", help="measure only what is not yet saved")
    parser.add_argument("--posteriors", type=Path, help="the folder that holds posteriors.py")
    parser.add_argument("--oldest", type=Path, help="a Python that has JAX 0.10")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section is called {', '.join(unknown)}; there are {', '.join(SECTIONS)}")

    start = time.perf_counter()
    saved = FIGURES / ("quick.json" if options.quick else "figures.json")
    destination = FIGURES / "quick.md" if options.quick else PAGE
    bench = Bench(saved, options.quick, options.reuse, options.posteriors, options.oldest)
    failed = run(bench, options.sections or SECTIONS, PAGE, destination)
    bench.close()
    print(f"\n{time.perf_counter() - start:.0f} s in all. See {destination} and {saved}.")
    if failed:
        raise SystemExit(f'Retry what failed with: make bench REUSE=1 ONLY="{" ".join(failed)}"')


if __name__ == "__main__":
    main()

"""Measure jaxaap against its peers. A complete run rewrites the published figures."""

import argparse
import json
import logging
import sys
import time

import jax

from benchmarks.measurements import PARTS
from benchmarks.measurements.tools import peer_cache
from benchmarks.measurements.tools.options import Options
from benchmarks.problems import evaluation_suite
from benchmarks.reporting import pages
from benchmarks.reporting.report import Target, target_table

_FLAGS = {
    "--quick": "a few small cases and peers",
    "--held-out": "include the held-out and fresh problems when a part is named",
    "--publish": "rewrite the pages, with saved results for the parts not named",
    "--redraw": "rewrite the pages from the saved results, and measure nothing",
    "--forget": "first forget the peers' counts and fastest settings",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; or else all")
    add("--only", default="", metavar="TEXT", help="cases whose names contain TEXT")
    add("--jobs", type=int, metavar="N", help="processes for the parts without a clock")
    for flag, meaning in _FLAGS.items():
        add(flag, action="store_true", help=meaning)
    return parser


def _run(names: list[str], options: Options, save: bool) -> list[Target]:
    """Measure and print the parts. One that breaks does not cost the others' work."""
    log, targets, broken = logging.getLogger("benchmarks"), [], []
    for name in names:
        start = time.perf_counter()
        try:
            if rows := PARTS[name].measure(options):
                if save:
                    (peer_cache.FOLDER / f"{name}.json").write_text(json.dumps(rows))
                report = PARTS[name].report(rows)
                tables = *report.details, report.summary
                print(f"## {name}", *tables, sep="\n\n", end="\n\n", flush=True)
                targets += report.targets
        except Exception:
            log.exception("%s broke", name)
            broken.append(name)
        log.info("%s took %.0f s", name, time.perf_counter() - start)
    if targets:
        print(target_table(targets))
    if broken:
        advice = " The pages are unchanged; rerun them with --publish." if save else ""
        sys.exit(f"These parts broke: {' '.join(broken)}.{advice}")
    return targets


def _publish() -> None:
    paths = {name: peer_cache.FOLDER / f"{name}.json" for name in PARTS}
    if missing := [name for name, path in paths.items() if not path.exists()]:
        sys.exit(
            f"The pages are unchanged: run {' '.join(missing)} with --publish too."
        )
    saved = {name: json.loads(path.read_text()) for name, path in paths.items()}
    reports = {name: PARTS[name].report(rows) for name, rows in saved.items()}
    pages.publish(reports, peer_cache.LIBRARIES)


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    asked = parser.parse_args(argv)
    if asked.redraw:
        return _publish()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"no part named {min(unknown)}; choose from {', '.join(PARTS)}")
    if asked.jobs is not None and asked.jobs < 1:
        parser.error("--jobs must be at least 1")
    if asked.publish and (asked.quick or asked.only):
        parser.error("--publish cannot go with --quick or --only")
    publish = asked.publish or not (asked.parts or asked.quick or asked.only)
    if not evaluation_suite.has_data():
        files = ", ".join(evaluation_suite.DATA_FILES.values())
        advice = f"set JAXAAP_DATA to a folder with {files}"
        if publish:
            parser.error(f"a complete run needs the real data: {advice}")
        print(f"The real data is left out; {advice}.", file=sys.stderr)

    if asked.forget:
        peer_cache.clear()
    peer_cache.FOLDER.mkdir(exist_ok=True)
    options = Options(asked.quick, asked.held_out or publish, asked.only, asked.jobs)
    if not _run(asked.parts or list(PARTS), options, publish):
        parser.error("nothing was measured; check --only, --held-out and JAXAAP_DATA")
    if asked.quick or asked.only:
        print("\nThis run left cases out, so it decides no target.")
    if publish:
        _publish()


if __name__ == "__main__":
    # A program read from disk would pass for a fast compilation.
    jax.config.update("jax_enable_compilation_cache", False)
    progress = logging.getLogger("benchmarks")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)
    main()

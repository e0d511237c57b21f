"""Measure jaxaap against its peers. A complete run rewrites docs/benchmarks.md."""

import argparse
import logging
import sys
import time

import jax

from benchmarks import cache, page, report, suite
from benchmarks.options import Options
from benchmarks.parts import PARTS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"{', '.join(PARTS)}; the default is all",
    )
    flags = {
        "--quick": "a few small cases and peers",
        "--fresh": "forget the peers' counts and fastest settings from earlier runs",
        "--held-out": "include the held-out problems when a part is named",
        "--rivals-only": "keep only the strongest peers from other libraries",
        "--publish": "rewrite the page, with saved results for the parts not named",
        "--redraw": "rewrite the page from the saved results, and measure nothing",
    }
    for flag, meaning in flags.items():
        add(flag, action="store_true", help=meaning)
    add("--only", default="", metavar="TEXT", help="cases whose names contain TEXT")
    return parser


def _run(names: list[str], options: Options, save: bool) -> list[report.Report]:
    """Measure and print the parts. One that breaks does not cost the others' work."""
    log, reports, broken = logging.getLogger("benchmarks"), [], []
    for name in names:
        start = time.perf_counter()
        try:
            if results := PARTS[name].measure(options):
                if save:
                    page.save(name, results)
                reports.append(part := PARTS[name].report(results))
                print(f"## {name}", *part.tables, sep="\n\n", end="\n\n", flush=True)
        except Exception:
            log.exception("%s broke", name)
            broken.append(name)
        log.info("%s took %.0f s", name, time.perf_counter() - start)
    if broken:
        advice = " The page is unchanged; rerun them with --publish." if save else ""
        sys.exit(f"These parts broke: {' '.join(broken)}.{advice}")
    return reports


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    arguments = vars(parser.parse_args(argv))
    names, publish, fresh = map(arguments.pop, ("parts", "publish", "fresh"))
    if arguments.pop("redraw"):
        return page.publish()
    if unknown := set(names) - set(PARTS):
        parser.error(f"no part named {min(unknown)}; choose from {', '.join(PARTS)}")
    options = Options(**arguments)
    if publish or not (names or options.quick or options.rivals_only or options.only):
        options, publish = options._replace(held_out=True), True
        if not options.complete:
            parser.error("--publish cannot go with --quick, --rivals-only or --only")
    if not suite.has_data():
        files = ", ".join(suite.DATA_FILES.values())
        advice = f"set JAXAAP_DATA to a folder with {files}"
        if publish:
            parser.error(f"a complete run needs the real data: {advice}")
        print(f"The real data is left out; {advice}.", file=sys.stderr)

    if fresh:
        cache.clear()
    if not (reports := _run(names or list(PARTS), options, publish)):
        parser.error("nothing was measured; check --only and JAXAAP_DATA")
    if targets := [target for part in reports for target in part.targets]:
        print(report.target_table(targets))
    if options.quick:
        print("\nA quick run has few cases and peers, so it decides no target.")
    if publish:
        page.publish()


if __name__ == "__main__":
    # A program read from disk would pass for a fast compilation.
    jax.config.update("jax_enable_compilation_cache", False)
    progress = logging.getLogger("benchmarks")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)
    main()

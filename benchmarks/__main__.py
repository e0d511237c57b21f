"""Measure jaxaap against its peers. A complete run rewrites docs/benchmarks.md."""

import argparse
import logging
import sys

from benchmarks import page, report, suite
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
        "--reuse": "take the peers' counts and fastest settings from earlier runs",
        "--held-out": "include the held-out problems when a part is named",
        "--rivals-only": "leave out the peers that decide no target",
        "--publish": "rewrite the page, with saved results for the parts not named",
    }
    for flag, meaning in flags.items():
        add(flag, action="store_true", help=meaning)
    add("--only", default="", metavar="TEXT", help="cases whose names contain TEXT")
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    arguments = vars(parser.parse_args(argv))
    names, publish = arguments.pop("parts"), arguments.pop("publish")
    if unknown := set(names) - set(PARTS):
        parser.error(f"no part named {min(unknown)}; choose from {', '.join(PARTS)}")
    options = Options(**arguments)
    if publish or not (names or options.quick or options.rivals_only or options.only):
        options, publish = options._replace(held_out=True), True
        if not options.complete:
            parser.error("--publish cannot go with --quick, --rivals-only or --only")
    if not suite.has_data():
        advice = (
            f"set JAXAAP_DATA to a folder with {', '.join(suite.DATA_FILES.values())}"
        )
        if publish:
            parser.error(f"a complete run needs the real data: {advice}")
        print(f"The real data is left out; {advice}.", file=sys.stderr)

    # JAX prints a traceback for each adjoint of Optimistix that fails in screening.
    logging.getLogger("jax._src.callback").setLevel(logging.CRITICAL)
    progress = logging.getLogger("benchmarks")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)
    targets = []
    for name in names or PARTS:
        if results := PARTS[name].measure(options):
            if publish:
                page.save(name, results)
            part = PARTS[name].report(results)
            targets += part.targets
            print(f"## {name}", *part.tables, sep="\n\n", end="\n\n", flush=True)
    if not targets:
        parser.error("nothing was measured; check --only and JAXAAP_DATA")
    print(report.target_table(targets))
    if publish:
        page.publish()


if __name__ == "__main__":
    main()

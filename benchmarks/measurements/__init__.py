"""The parts of the benchmark. Each has measure(options) -> rows, and report(rows)."""

from benchmarks.measurements import (
    cheap_maps,
    compilation,
    evaluations,
    large_roots,
    overheads,
    root_finding,
    training,
    which_point,
    wrong_successes,
)

PARTS = {
    "which-point": which_point,
    "same-answer": wrong_successes,
    "roots": root_finding,
    "systems": large_roots,
    "evaluations": evaluations,
    "cheap": cheap_maps,
    "training": training,
    "compilation": compilation,
    "overheads": overheads,
}

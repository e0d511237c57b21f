"""The parts of the benchmark. Each has measure(options) and report(results)."""

from benchmarks.parts import (
    cheap,
    compilation,
    costly,
    evaluations,
    growth,
    memory,
    small,
)

PARTS = {
    "evaluations": evaluations,
    "cheap": cheap,
    "small": small,
    "costly": costly,
    "memory": memory,
    "compilation": compilation,
    "growth": growth,
}

"""The parts of the benchmark. Each has measure(options) and report(results)."""

from benchmarks.parts import cheap, compilation, costly, evaluations, growth, memory

PARTS = {
    "evaluations": evaluations,
    "cheap": cheap,
    "costly": costly,
    "memory": memory,
    "compilation": compilation,
    "growth": growth,
}

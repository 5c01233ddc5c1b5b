"""Each section prints one Markdown table."""

import logging
import sys

from experiments.bench.compound import compound_sum
from experiments.bench.data import data_files
from experiments.bench.scale import cluster, commands, growth
from experiments.bench.servers import several_servers
from experiments.bench.speed import conditional, fallback, kernels, raw_rate, time_to_precision
from gpuq.backends.compiler import processor_name
from gpuq.engine import loop

SECTIONS = {
    section.__name__: section
    for section in (
        raw_rate,
        several_servers,
        conditional,
        compound_sum,
        time_to_precision,
        kernels,
        fallback,
        growth,
        cluster,
        commands,
        data_files,
    )
}

if __name__ == "__main__":
    logging.getLogger("gpuq").setLevel(logging.ERROR)
    print(processor_name())
    with loop.one_blas_thread():
        for chosen in sys.argv[1:] or SECTIONS:
            header, *body = SECTIONS[chosen]()
            print(
                "", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body)), sep="\n", flush=True
            )

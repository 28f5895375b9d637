"""LLVM itself, through llvmlite."""

import functools
import threading
from typing import Any

LOCK = threading.RLock()  # LLVM takes one caller at a time.


@functools.cache
def llvm() -> Any:
    """Loaded on first use, since it takes a moment."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def host_features() -> dict[str, bool]:
    try:
        return llvm().get_host_cpu_features()
    except RuntimeError:  # Some systems do not tell, and then the processor's name does.
        return {}


def host_description() -> str:
    """All that the machine code made here depends on."""
    binding = llvm()
    processor = binding.get_process_triple(), binding.get_host_cpu_name()
    return repr((binding.llvm_version_info, processor, sorted(host_features().items())))


def parse(text: str, machine: Any, context: Any) -> Any:
    module = llvm().parse_assembly(text, context)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


def optimise(module: Any, machine: Any, level: int, vectorise: bool) -> None:
    options = llvm().create_pipeline_tuning_options(speed_level=level)
    options.slp_vectorization = vectorise
    options.loop_vectorization = options.loop_unrolling = False
    passes = llvm().create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)

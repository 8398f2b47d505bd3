"""Choose the options with which XLA compiles our programs for a CPU."""

import math
import re

from jaxde.machine.hardware import cores

Options = dict[str, str | int | bool]

# XLA's 512-bit float64 arctan is wrong (jaxlib 0.10.2). So a program gets wide vectors only if it
# keeps to exact operations, and to those functions that the tests check at that width.
WIDE_FUNCTIONS = """
    cosine erf_inv exponential exponential_minus_one log log_plus_one power sine sqrt tan tanh
""".split()
_EXACT_OPERATIONS = """
    abs add and bitcast_convert broadcast_in_dim case ceil clamp compare concatenate constant
    convert divide dot_general dynamic_slice dynamic_update_slice floor fma gather iota is_finite
    maximum minimum multiply negate not optimization_barrier or pad popcnt reduce reduce_precision
    reduce_window remainder reshape return reverse round_nearest_even scatter select shift_left
    shift_right_arithmetic shift_right_logical sign slice sort square subtract transpose while xor
""".split()

# Those of stablehlo and chlo. A pattern that starts with plain letters is found much sooner.
_OPERATION = re.compile(r"hlo\.(?<!mhlo\.)(\w+)\b(?! =)")
_FLOAT32_REDUCTION = re.compile(
    r"stablehlo\.reduce.*dimensions = \[(?P<axes>[\d, ]+)\] : \(tensor<(?P<shape>[\dx]+)xf32>"
)
_LONG_SUM = 10_000  # terms; added one by one in float32, so many would lose three digits


def _has_long_float32_sum(module: str) -> bool:
    for reduction in _FLOAT32_REDUCTION.finditer(module):
        shape = [int(size) for size in reduction["shape"].split("x")]
        terms = math.prod(shape[int(axis)] for axis in reduction["axes"].split(","))
        if terms >= _LONG_SUM:
            return True
    return False


def cpu_options(module: str, alone: bool) -> Options:
    """Return XLA's options for a lowered program. They make a generation three times faster.

    The objective fuses into one vectorised pass, instead of being handed to a library or cut into
    a tree of partial sums. Unless the program is `alone`, each core has its own runs, and
    splitting a loop between cores would only add waiting.

    XLA's older code generator compiles a third sooner, and its code is up to a tenth slower. All
    programs use it, because the two round differently, which can send a seed down another path.
    """
    disabled_passes = ["cse_barrier_expander"]  # it would undo `stored` before kernels are formed
    if not alone:
        disabled_passes.append("cpu-parallel-task-assigner")
    options: Options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),  # each part has a set-up cost
    }
    if not _has_long_float32_sum(module):  # that needs the library's or the tree's partial sums
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        disabled_passes.append("tree_reduction_rewriter")
    options["xla_disable_hlo_passes"] = ",".join(disabled_passes)
    if set(_OPERATION.findall(module)) <= {*WIDE_FUNCTIONS, *_EXACT_OPERATIONS}:
        options["xla_cpu_prefer_vector_width"] = 512
    return options

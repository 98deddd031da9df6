"""Numba's compiler, without the work on code that is never run or that takes no time.

A kernel's own loops are optimised as usual. The methods here override private ones of Numba.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_WRAPPER = "wrapper"
"""Numba's name for the LLVM module that unpacks the arguments of a call from Python."""
_UNUSED_PASSES = InlineClosureLikes, NopythonRewrites
"""They inline comprehensions and nested functions, and fuse expressions of whole arrays."""


class LeanCompiler(Compiler):
    """Puts a kernel, and every function that it calls, into a `_LeanLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        # The generator is shared with the user's own kernels, which wait for Numba's global lock.
        generator = self.state.targetctx.codegen()
        usual = generator._library_class
        try:
            generator._library_class = _LeanLibrary
            return super().compile_extra(function)
        finally:
            generator._library_class = usual

    def define_pipelines(self) -> list:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _UNUSED_PASSES]
        return [pipeline]


class _LeanLibrary(JITCodeLibrary):
    """The LLVM code of one function."""

    has_wrapper = False

    def add_ir_module(self, module: Any) -> None:
        if module.name == _WRAPPER:
            self.has_wrapper = True
            for function in module.functions:
                if function.blocks:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and module.name != _WRAPPER:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self.has_wrapper:
            super()._optimize_final_module()
            return
        # Python cannot call this function. Each kernel that does links a copy of the shared
        # module, so the function needs no machine code of its own.
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.linkonce_odr
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

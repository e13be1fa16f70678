"""A lean pipeline for Numba, since the first answer waits for it. It leaves out what our kernels never use.

Kernels have no closures, `with` blocks, array expressions or reference counts. So they need few of Numba's
passes and one round of LLVM's. Most of what remains goes on typing the same operations over and over, and on
indexing vectors by the general code for arrays of any shape. Both have short cuts here.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir import Jump

from cslw_fast.runtime.bounds import check_subscript, is_checked


class Pipeline(compiler.CompilerBase):
    unrolls = False  # loops, which takes LLVM a third longer and gains a few per cent at most
    interleaves = 0  # if set, the vectors in each round of a loop, whatever LLVM's tuning says

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.typingctx, state.metadata["interleaves"] = _Remembering(state.typingctx), self.interleaves
        place = state.targetctx.codegen(), state.func_id.func_qualname
        state.library = _Unfinished(*place) if state.flags.no_compile else _Finished(*place, self.unrolls)

        manager = PassManager("lean")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.DeadBranchPrune,  # which drops what an argument of None rules out
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]


class UnrollingPipeline(Pipeline):
    unrolls = True


class InterleavingPipeline(Pipeline):
    interleaves = 4  # with AVX2, 2 gain two thirds as much


class _Remembering:
    """A typing context that resolves each call once for each list of types, in all kernels together."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in _signatures:
            _signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return _signatures[key]


_signatures: dict[tuple[Any, ...], Any] = {}


class _Lower(lowering.Lower):
    """Numba's lowering, but an element of a contiguous vector takes a few instructions, not some forty."""

    def setup_function(self, description: Any) -> None:
        """On Intel's processors, LLVM would use only half of the width of AVX-512 in our loops."""
        super().setup_function(description)
        set.add(self.function.attributes, '"prefer-vector-width"="512"')  # llvmlite knows only plain words

    def lower_inst(self, instruction: Any) -> None:
        """LLVM reads its hints for a loop from the jump back, whose target has been lowered already."""
        is_jump_back = isinstance(instruction, Jump) and self.blkmap[instruction.target].is_terminated
        super().lower_inst(instruction)
        if is_jump_back and (count := self.metadata["interleaves"]):
            hint = self.module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(count)])
            # A loop's node must name itself first, which `add_metadata` cannot express.
            loop = ir.MDValue(self.module, [], str(len(self.module.metadata)))
            loop.operands = loop, hint
            self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        element = self.typeof(array.name).dtype
        return self.context.cast(
            self.builder, self.context.unpack_value(self.builder, element, pointer), element, result
        )

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        element = self.typeof(array.name).dtype
        converted = self.context.cast(
            self.builder, self.loadvar(value.name), self.typeof(value.name), element
        )
        return self.context.pack_value(self.builder, element, converted, pointer)

    def _element(self, array: Any, index: Any) -> Any:
        """A pointer to `array[index]`, or None if this is not the simple case."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        is_vector = isinstance(kind, types.Array) and (kind.ndim, kind.layout, kind.aligned) == (1, "C", True)
        if not (is_vector and isinstance(index_kind, types.Integer)):
            return None
        fields, model = self.loadvar(array.name), self.context.data_model_manager[kind]
        place = self.context.cast(builder, self.loadvar(index.name), index_kind, types.intp)
        if index_kind.signed:
            from_end = builder.add(place, model.get(builder, fields, "nitems"))
            place = builder.select(cgutils.is_neg_int(builder, place), from_end, place)
        return builder.gep(model.get(builder, fields, "data"), [place])


class _CheckedLower(_Lower):
    """The same, after the checks of `bounds`."""

    def lower_inst(self, instruction: Any) -> None:
        self.builder.place = instruction.loc  # the builder is all that an intrinsic is handed
        super().lower_inst(instruction)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        check_subscript(self, array, index)
        return super().lower_getitem(result, expression, array, index, signature)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        check_subscript(self, array, index)
        return super().lower_setitem(array, index, value, signature)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "lean_lowering"

    @property
    def lowering_class(self) -> type[_Lower]:
        return _CheckedLower if is_checked() else _Lower


class _Finished(codegen.JITCodeLibrary):
    """A kernel. Numba's two earlier rounds of optimisation serve only to remove reference counting."""

    def __init__(self, generator: Any, name: str, unrolls: bool) -> None:
        super().__init__(generator, name)
        self._unrolls = unrolls
        self.enable_object_caching()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # the wrapper, which does little but call Python
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = self._unrolls
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Unfinished(codegen.JITCodeLibrary):
    """A helper, which is only ever linked into other code, and optimised there."""

    def _optimize_functions(self, _: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

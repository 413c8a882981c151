"""With `lowering`, every name of Numba's that lbfw uses beyond its interface for extensions.

Overrides that Numba stops calling cost only time. A feature that fails is dropped with a
warning, through `optional`; what lbfw cannot do without is named by `required`.
"""

import contextlib
import functools
import os
import pickle
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from importlib import metadata
from typing import Any

import numba
from llvmlite import binding

_SUPPORTED = "0.62 to 0.68"

#: Without Numba's runtime an allocation does not compile, and no reference is counted.
WITHOUT_RUNTIME = {"_nrt": False, "no_cfunc_wrapper": True}

# Passes for what lbfw's own loops never use: closures, contexts, literals and array expressions.
_IDLE = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "rewrite_semantic_constants",
    "Rewrite dynamic raises",
    "inline_overloads",
    "nopython_rewrites",
    "ir_legalization",  # marks where references die
    "annotate_types",  # for `inspect_types`
    "reconstruct_ssa",  # these two let a variable change its type
    "strip_phis",
}

_CHANGED = ImportError, AttributeError


def _unsupported(error: Exception) -> str:
    return f"Numba {numba.__version__} has changed ({error}); lbfw supports Numba {_SUPPORTED}"


@contextlib.contextmanager
def required() -> Iterator[None]:
    """Explain a missing name, in a block that lbfw cannot do without."""
    try:
        yield
    except _CHANGED as error:
        raise ImportError(_unsupported(error)) from error


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


@contextlib.contextmanager
def optional(feature: str) -> Iterator[None]:
    """Leave a block at a missing name, and go on without `feature`."""
    try:
        yield
    except _CHANGED as error:
        _warn_once(f"going on without {feature}: {_unsupported(error)}")


with required():
    from numba import cloudpickle as cloudpickle  # by value, so that a notebook's code can travel
    from numba.core import compiler


def locks() -> list[Any]:
    """Return the reentrant locks of Numba's compiler and of LLVM, which is also used outside it."""
    with optional("safe forks"):
        from numba.core.compiler_lock import global_compiler_lock

        return [global_compiler_lock._lock, binding.ffi.lib._lock._lock]
    return []


def address_of(function: Any, takes: tuple[Any, ...]) -> tuple[int, Any]:
    """Return the address and the return type of what `function` has compiled for `takes`."""
    with required():
        compiled = function.overloads[takes]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        return address, compiled.signature.return_type


def python_entry(function: Any, takes: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile or load `function` for `takes`; return it, for Python to call with no dispatch."""
    function.compile(takes)
    with required():
        return function.overloads[takes].entry_point


def jump(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Emit a call to the Numba function at `address`; return its status and its result."""
    returns, takes = signature
    with required():
        pointer = context.call_conv.get_function_type(returns, takes).as_pointer()
        callee = builder.inttoptr(address, pointer)
        return context.call_conv.call_function(builder, callee, returns, takes, values)


def fail(context: Any, builder: Any, status: Any = None) -> None:
    """Emit a return with a callee's failed `status`, or with Python's pending exception."""
    with required():
        if status is None:
            context.call_conv.return_exc(builder)
        else:
            context.call_conv.return_status_propagate(builder, status)


def ignore_literals(dispatcher: Any) -> None:
    """Keep Numba from compiling a function again for each constant that a caller passes."""
    with optional("quick compilation"):
        resolve = dispatcher.get_call_template
        plain = numba.types.unliteral
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(plain, args)), kws)


def definition(value: Any) -> Any:
    """Return the Python function behind a compiled function, ufunc or intrinsic, or None."""
    if not type(value).__module__.startswith("numba."):
        return None
    value = getattr(value, "_dispatcher", value)
    return getattr(value, "py_func", None) or getattr(value, "_defn", None)


def overloads_of(function: Any) -> list[Any]:
    """Return the functions that `overload` and `register_jitable` have attached to `function`."""
    with optional("following @overload"):
        from numba.core.typing.templates import builtin_registry

        kinds = [kind for value, kind in builtin_registry.globals if value is function]
        templates = [each for kind in kinds for each in getattr(kind, "templates", ())]
        return [each._overload_func for each in templates if hasattr(each, "_overload_func")]
    return []


@functools.cache
def entry_points() -> metadata.EntryPoints:
    """Return those of the installed extensions, which Numba imports when it first compiles."""
    return metadata.entry_points(group="numba_extensions")


def _label(key: Any) -> str:
    return key if isinstance(key, str) else getattr(key, "__name__", "")


def attachments() -> Iterator[tuple[str, Any]]:
    """Yield each function that implements something for Numba, with the name of what it does.

    That is the name of a function, a method or an attribute.
    """
    with optional("following @overload"):
        from numba.core.imputils import builtin_registry as lowering
        from numba.core.typing.templates import builtin_registry as typing

        for template in (*typing.functions, *typing.attributes):
            if hasattr(template, "_overload_func"):
                yield _label(getattr(template, "_attr", template.key)), template._overload_func
        for function, key, _ in lowering.functions:
            yield _label(key).rpartition(".")[2], function


def jitclass_members(value: Any) -> tuple[Any, ...]:
    """Return the fields and functions of a jitclass or of its type; none for anything else."""
    is_class = isinstance(value, type | numba.types.Type)
    kind = getattr(value, "class_type", value) if is_class else None
    if not isinstance(kind, numba.types.ClassType):
        return ()
    tables = kind.struct, kind.jit_methods, kind.jit_static_methods, *kind.jit_props.values()
    return tuple(pair for table in tables for pair in table.items())


def is_jitable(function: Any) -> bool:
    """Whether `register_jitable` has told Numba to compile this function's own body."""
    return any(each.__name__ == "ov_wrap" for each in overloads_of(function))


# The disk cache


def use_cache(dispatcher: Any, cache: Any) -> None:
    """Have `dispatcher` call `cache.load_overload` and `cache.save_overload`."""
    with optional("the disk cache"):
        vars(dispatcher._cache)  # setting a name that is gone would raise nothing
        dispatcher._cache = cache


def user_cache_folder() -> str:
    from numba.misc.appdirs import AppDirs

    return AppDirs(appname="numba", appauthor=False).user_cache_dir


def target(context: Any) -> tuple[Any, ...]:
    """Describe the processor, and the settings that change the code made for it."""
    settings = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
    values = (getattr(numba.config, name, None) for name in settings)
    return *context.codegen().magic_tuple(), *values


def freeze(compiled: Any) -> tuple[list[str], bytes] | None:
    """Return the symbols that compiled code imports and its bytes, if it can outlive a process."""
    if compiled.lifted or compiled.library.has_dynamic_globals:
        return None
    module = compiled.library._final_module
    names = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    imported = [name for name in names if not name.startswith("llvm.")]
    return imported, cloudpickle.dumps(compiled._reduce())


def thaw(context: Any, symbols: list[str], data: bytes) -> Any:
    """Undo `freeze`, or return None if a symbol is missing, for which LLVM would abort."""
    # Numba would first import its whole compiler and all extensions, a fifth of start-up.
    # Most code needs only the symbols that these two register.
    import numba.cpython.hashing  # noqa: F401
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    if not all(map(binding.address_of_symbol, symbols)):
        context.refresh()
        if not all(map(binding.address_of_symbol, symbols)):
            return None
    return compiler.CompileResult._rebuild(context, *pickle.loads(data))


# Quicker compilation. Numba optimises a function three times and makes machine code of it, and
# then does most of that again inside each caller.


class _General:
    """For any function. Its wrappers only unpack arguments, so they are left unoptimised."""

    _codegen: Any
    _final_module: Any

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.name.startswith(("_ZN7cpython", "cfunc.")):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)  # type: ignore[misc]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _Bare(_General):
    """With no reference counts to prune, one run of the optimiser is enough."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"  # so that unused arguments and statuses can go
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Deferred(_Bare):
    """Optimised and turned into machine code only as a part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba is about to store a pointer in the function's environment, so that must exist.
        whole = self._final_module
        names = [v.name for v in whole.global_variables if "NumbaEnv" in v.name]
        slots = "\n".join(f'@"{name}" = common global i8* null' for name in names)
        self._final_module = binding.parse_assembly(slots)
        super()._finalize_final_module()  # type: ignore[misc]
        self._slots = self._final_module
        self._final_module = whole

    def get_asm_str(self) -> str:
        module = self._final_module.clone()
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)
        return self._codegen._tm.emit_assembly(module)


def _library(kind: type, codegen: Any, name: str) -> Any:
    """Return an empty library of code, with the overrides of `kind` if Numba still has them."""
    with optional("quick compilation"):
        for needed in "_data_layout", "_function_pass_manager", "_module_pass_manager":
            getattr(codegen, needed)
        plain = codegen.create_library(name)
        for needed in "_final_module", "_optimize_final_module", "_finalize_final_module":
            getattr(plain, needed)
        library = type(kind.__name__, (kind, type(plain)), {})(codegen, name)
        library.enable_object_caching()
        return library
    return None


def _shortened(passes: list[tuple[Any, str]], idle: Collection[str]) -> list[tuple[Any, str]]:
    """Return a pipeline's passes, each with its description, less those that are `idle`."""
    from lbfw._compiled.lowering import ShortLowering

    replacements = {"native_lowering": ShortLowering}
    needed = [(each, words) for each, words in passes if each.name() not in idle]
    return [(replacements.get(each.name(), each), words) for each, words in needed]


_resolved: dict[tuple[Any, ...], Any] = {}


@contextlib.contextmanager
def _remembering_arithmetic(typing: Any) -> Iterator[None]:
    """Let Numba find the type of ``a * b`` once, where it would try all its templates each time."""
    resolve = typing.resolve_function_type

    def remembered(function: Any, arguments: Any, keywords: Any) -> Any:
        on_numbers = all(isinstance(each, numba.types.Number) for each in arguments)
        if keywords or not on_numbers or not isinstance(function, numba.types.Function):
            return resolve(function, arguments, keywords)
        key = function, *arguments
        if key not in _resolved:
            _resolved[key] = resolve(function, arguments, keywords)
        return _resolved[key]

    typing.resolve_function_type = remembered  # the compiler's lock is held
    try:
        yield
    finally:
        typing.resolve_function_type = resolve


def pipelines(around: Callable[[], AbstractContextManager[Any]]) -> list[type]:
    """Return compilers for general, bare and inner functions, which work inside `around()`."""

    class Compiler(compiler.Compiler):
        kind: type

        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            with around():  # the first one imports most of Numba
                super().__init__(*arguments, **keywords)

        def compile_extra(self, function: Any) -> Any:
            with around(), contextlib.ExitStack() as stack:
                if issubclass(self.kind, _Bare):  # a plugin may yet overload a function of numbers
                    with optional("quick compilation"):
                        stack.enter_context(_remembering_arithmetic(self.state.typingctx))
                return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            with optional("quick compilation"):
                state = self.state
                # Numba counts from one in each process, so two cached closures could share a
                # symbol, and both then run the code of the first.
                state.func_id.unique_id = int.from_bytes(os.urandom(7))
                codegen = state.targetctx.codegen()
                state.library = _library(self.kind, codegen, state.func_id.func_qualname)
            managers = super().define_pipelines()
            with optional("quick compilation"):
                idle = _IDLE if issubclass(self.kind, _Bare) else ()
                for manager in managers:
                    manager.passes = _shortened(manager.passes, idle)
            return managers

    return [type("Compiler", (Compiler,), {"kind": kind}) for kind in (_General, _Bare, _Deferred)]

"""Optional dependencies."""

import importlib.util


def require_extra(module: str, package: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"this part of jaxrank needs {package}: install it, or jaxrank's extra [{extra}]",
            name=module,
        )

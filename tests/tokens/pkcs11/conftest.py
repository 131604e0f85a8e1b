from tests.support.tokens import box, shim

__all__ = ["box", "shim"]

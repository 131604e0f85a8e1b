from tests.support.archives import shelf

__all__ = ["shelf"]

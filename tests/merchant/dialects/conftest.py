from tests.merchant.ops.conftest import _logging_as_it_was, cli, command

__all__ = ["_logging_as_it_was", "cli", "command"]

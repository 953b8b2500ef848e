from tests.merchant.ops.conftest import _logging_as_it_was, cli, command  # noqa: F401
from tests.merchant.reader.conftest import chain, payer  # noqa: F401

"""Refusals, named for the rule that was broken."""


class RuleError(Exception):
    """`code` is stable and meant for programs; `param` names the field at fault."""

    def __init__(self, code: str, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.param = param


class InvalidValue(RuleError):
    def __init__(self, param: str | None, message: str) -> None:
        super().__init__("invalid_request", f"{param}: {message}" if param else message, param)


class NotFound(RuleError):
    def __init__(self, what: str, param: str | None = None) -> None:
        super().__init__("not_found", f"no such {what}", param)


class NotAllowed(RuleError):
    """The request is well formed, but the present state forbids it."""


class CustomerErased(NotAllowed):
    def __init__(self, param: str | None = None) -> None:
        super().__init__("customer_erased", "this customer has been erased", param)

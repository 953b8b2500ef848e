"""The signer's own secrets, from the environment."""

from typing import Self

from pydantic import BaseModel, Field, model_validator


class Settings(BaseModel):
    secret: str = Field(alias="SIGNER_SECRET", min_length=16, repr=False)
    metrics_token: str | None = Field(default=None, alias="SIGNER_METRICS_TOKEN", repr=False)

    @model_validator(mode="after")
    def _token_cannot_bill(self) -> Self:
        if self.metrics_token == self.secret:
            raise ValueError("SIGNER_METRICS_TOKEN must differ from SIGNER_SECRET")
        return self

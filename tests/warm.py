"""Each test has an app and a database engine of its own. These keep that from being slow.

They skip only compiling that would give the same result again, or whose result is never used.
"""

import functools
import gc

import pytest
import sqlalchemy as sa
from flask import Flask
from jinja2 import FileSystemBytecodeCache
from werkzeug.routing import Rule


class LazyRule(Rule):
    """Compiles the function that builds its URL when that is first called."""

    def _compile_builder(self, append_unknown=True):
        builder = functools.cache(functools.partial(super()._compile_builder, append_unknown))
        return lambda *arguments, **values: builder()(*arguments, **values)


class SharedStatements(sa.util.LRUCache):
    """SQLAlchemy's keys begin with the engine's own dialect object. These name only its kind."""

    def get(self, key, default=None):
        return super().get((type(key[0]), *key[1:]), default)

    def __setitem__(self, key, value):
        super().__setitem__((type(key[0]), *key[1:]), value)


@pytest.fixture(scope="session", autouse=True)
def _compile_once(tmp_path_factory):
    gc.freeze()  # or each full collection walks every module and every collected test
    templates = FileSystemBytecodeCache(tmp_path_factory.mktemp("templates"))
    statements = SharedStatements(5000)

    def share(connection):
        connection.execution_options(compiled_cache=statements)

    sa.event.listen(sa.Engine, "engine_connect", share)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Flask, "jinja_options", {"bytecode_cache": templates})
        patch.setattr(Flask, "url_rule_class", LazyRule)
        yield
    sa.event.remove(sa.Engine, "engine_connect", share)

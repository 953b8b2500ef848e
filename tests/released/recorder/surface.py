"""The public interface, the OpenAPI document, and the migrations that are now frozen."""

from contextlib import closing

from tests.merchant.world import World
from tests.released import files, migrations, surface


def record(out):
    with closing(World("sqlite:///merchant.db")) as world:
        world.run()
        files.write_json(out / "surface.json", surface.of(world))
        files.write_json(out / "openapi.json.gz", world.app.test_client().get("/openapi.json").json)
    files.write_json(out / "migrations.json", migrations.fingerprints())

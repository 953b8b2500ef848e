"""Running `paycycle-signer` in this process."""

import json

from click.testing import CliRunner

from signer.cli import main


def run(command, env=None, text=None):
    return CliRunner().invoke(main, command.split(), text, env, catch_exceptions=False)


def operate(rig, command):
    """What a command prints when it is pointed at the rig's running signer."""
    return run(f"{command} --url {rig.url}", rig.env()).output


def doctor(rig, extra="", **options):
    rig.configure(**options)
    done = run(f"doctor --config signer.toml --json {extra}", rig.env())
    report = json.loads(done.stdout)
    assert done.exit_code == (0 if report["ok"] else 1)
    assert report["ok"] == all(each["status"] != "failed" for each in report["checks"])
    return {each["check"]: f"{each['status']}: {each['detail']}" for each in report["checks"]}

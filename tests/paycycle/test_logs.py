import json
import logging

from paycycle.logs import JsonFormatter, Redactor


def test_line_is_json_and_holds_no_secret_in_any_part():
    error = ValueError('bad "key"')
    record = logging.makeLogRecord(
        {
            "msg": "sent %s\nto the node",
            "args": ('"key"',),
            "url": 'http://node/"key"-long',
            "count": 2,
            "exc_info": (ValueError, error, None),
        }
    )
    line = JsonFormatter(Redactor(['"key"', '"key"-long', ""])).format(record)

    assert "key" not in line
    assert "\n" not in line
    assert json.loads(line).items() >= {"url": "http://node/[redacted]", "count": 2}.items()

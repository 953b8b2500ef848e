from tests.nodes import real

# These need a real node, which only `scripts/test-nodes` has.
collect_ignore = [
    name
    for name, node in (("test_geth.py", real.GETH), ("test_java_tron.py", real.TRON))
    if not node
]

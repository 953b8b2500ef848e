"""The variables through which the tests learn of the real nodes."""

GETH = "PAYCYCLE_TEST_GETH"  # the program, of which each test starts its own
TRON = "PAYCYCLE_TEST_TRON"  # the URLs of the one java-tron node
TRON_SOLIDITY = "PAYCYCLE_TEST_TRON_SOLIDITY"
JAR = "PAYCYCLE_TEST_TRON_JAR"  # for a test that starts a node with other settings
JAVA = "PAYCYCLE_TEST_JAVA"
SOFTHSM = "PAYCYCLE_TEST_SOFTHSM"  # if set, each signer's key is in a SoftHSM token
SLACK = "PAYCYCLE_TEST_SLACK"  # how many times longer the tests wait, and pause between looks
RECORD = "PAYCYCLE_TEST_RECORD"  # if set, the nodes' replies are written to tests/nodes/recorded

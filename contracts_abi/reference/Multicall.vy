# pragma version 0.4.3
# pragma evm-version shanghai
"""
@title A stand-in for Multicall3's aggregate3, large enough for reads of a token
"""

MOST: constant(uint256) = 500


struct Read:
    target: address
    allowFailure: bool
    callData: Bytes[68]


struct Answer:
    success: bool
    returnData: Bytes[64]


@external
def aggregate3(reads: DynArray[Read, MOST]) -> DynArray[Answer, MOST]:
    answers: DynArray[Answer, MOST] = []
    for read: Read in reads:
        ok: bool = False
        data: Bytes[64] = b""
        ok, data = raw_call(read.target, read.callData, max_outsize=64, revert_on_failure=False)
        assert ok or read.allowFailure
        answers.append(Answer(success=ok, returnData=data))
    return answers

import json

from tests.thread.otbr.transcript import RECORDING, play


def test_the_stand_in_answers_as_the_real_agent_did(leader, new_agent):
    agent = new_agent(joined=False)
    conversation = play(agent.host, lambda pskd: setattr(leader, "pskd", pskd))
    assert conversation == json.loads(RECORDING.read_text())["conversation"]

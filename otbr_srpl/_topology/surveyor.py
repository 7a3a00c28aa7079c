"""Puts a survey's questions to the link."""

import time

from otbr_srpl._topology.survey import Ask, Question, Survey
from otbr_srpl.thread._diagnostics import Diagnostics


async def put(question: Question, survey: Survey, diagnostics: Diagnostics) -> None:
    """Raises `LinkError` if the link could not ask, which says nothing of the mesh."""
    rloc16, clock = question.rloc16, time.monotonic
    match question.ask:
        case Ask.SWEEP | Ask.SWEEP_WITH_ADDRESSES:
            answers = await diagnostics.sweep(question.ask is Ask.SWEEP_WITH_ADDRESSES)
            survey.frames_per_router = diagnostics.frames_per_router
            survey.swept(answers, clock())
        case Ask.LIFE:
            survey.probed(rloc16, await diagnostics.answers(rloc16), clock())
        case Ask.CHILDREN:
            survey.told_children(rloc16, await diagnostics.children(rloc16), clock())
        case Ask.CHILD_ADDRESSES:
            survey.told_child_addresses(rloc16, await diagnostics.child_addresses(rloc16), clock())
        case Ask.FULL_CHILD_ADDRESSES:
            survey.told_full_child_addresses(rloc16, await diagnostics.full_child_addresses(rloc16), clock())
        case Ask.NEIGHBOURS:
            survey.told_neighbours(rloc16, await diagnostics.neighbours(rloc16), clock())

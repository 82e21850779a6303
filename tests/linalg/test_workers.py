"""Work arrays that are lent, within a limit on memory."""

from rfem_dolfinx.linalg.workers import Loans


class Owner:
    pass


def test_owners_share_the_room_and_inherit_from_those_that_are_dropped():
    loans, first, second = Loans(), Owner(), Owner()

    def lend(owner, count):
        return loans.lend(owner, "shape", object, 10, count, room=55)

    firsts, seconds = lend(first, 3), lend(second, 4)
    assert (len(firsts), len(seconds), len({*firsts, *seconds})) == (3, 2, 5)
    assert lend(first, 3) == firsts
    del first
    later = lend(second, 4)
    assert later[:2] == seconds
    assert len(later) == 4
    assert set(later[2:]) <= set(firsts)

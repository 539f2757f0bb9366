import pytest

from ggt_lab import GgtLabError
from tests.bench.test_readers import SAVINGS, SHEET, read_samples


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_sheet_reads_the_same_however_it_was_saved(saving):
    clean = read_samples(SHEET.encode(), "sheet")
    assert (clean.names, clean.wells, clean.priors) == (("007", "1E5", "MARCH1"), ("A1", "A2", "B1"), (0.05, None, 0.5))
    assert read_samples(SAVINGS[saving], "sheet") == clean


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id\na\nb\na\n", "sheet:4: duplicate id 'a', in rows 2 and 4"),
        ("id,well\na,A1\nb,A01\n", "already holds"),
        ("id,prior\na,nan\n", "prior is 'nan'"),
        ("id,volume\na,-5\n", "volume is '-5'"),
        ("id,volume\na,1,5\n", "more cells than the header"),
        ("id\tvolume\na\t1,234\n", "decimal or thousands"),
        ('id\n"a\nb\n', "sheet:2: a cell here never ends"),
        ("id\n1.23E+11\n", "rounded number"),
        ("id\na\nTotal\n", "looks like a summary"),
        ("a\nb\n", "no column of sample ids"),
    ],
)
def test_an_unclear_sheet_is_refused_with_its_cause(content, words):
    with pytest.raises(GgtLabError, match=words):
        read_samples(content.encode(), "sheet")

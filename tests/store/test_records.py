import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfhpc.errors import CampaignError
from mfhpc.store.records import Record, decode, encode

records = st.lists(
    st.builds(Record, st.dictionaries(st.text(max_size=5), st.integers(), max_size=3), st.binary()),
    min_size=2,
    max_size=6,
)


@given(records, st.floats(0, 1), st.sampled_from([b"", bytes(64), b"junk"]))
def test_a_cut_anywhere_keeps_exactly_the_whole_records(written, share, junk):
    encoded = [encode(record) for record in written]
    whole = b"".join(encoded)
    damaged = whole[: round(share * len(whole))] + junk
    ends = [end for end in itertools.accumulate(map(len, encoded)) if damaged[:end] == whole[:end]]
    assert decode(damaged, "journal") == (written[: len(ends)], max(ends, default=0))


@given(records, st.floats(0, 1), st.integers(0, 7))
def test_a_flipped_bit_before_the_last_record_is_an_error(written, share, bit):
    data = bytearray(b"".join(map(encode, written)))
    data[round(share * (len(data) - len(encode(written[-1])) - 1))] ^= 1 << bit
    with pytest.raises(CampaignError, match="damaged at byte"):
        decode(bytes(data), "journal")

import pytest

from hsmsign import text


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_names_the_encoding_and_is_dropped(codec):
    assert text.decode("\ufeffForlì".encode(codec)) == "Forlì"


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be"])
def test_utf_16_is_told_without_a_mark(codec):
    assert text.decode("Forlì".encode(codec)) == "Forlì"


def test_a_code_page_is_never_guessed():
    with pytest.raises(UnicodeDecodeError):
        text.decode("Forlì!".encode("cp1252"))


def test_only_what_could_steer_a_terminal_is_escaped():
    assert text.printable("é\x1b[2J\n\u202e\udce9\x9b") == r"é\x1b[2J\n\u202e\udce9\x9b"
    assert text.printable("é\xa0名\u200c") == "é\xa0名\u200c"


def test_counting():
    assert [text.counted(n, "file") for n in (1, 1000)] == ["1 file", "1,000 files"]

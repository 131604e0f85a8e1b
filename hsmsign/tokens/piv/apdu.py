"""Commands and answers of any length over short APDUs (ISO 7816-4, 5.3). None is ever logged."""

from typing import NamedTuple, Protocol

from hsmsign.errors import TokenError

OK = 0x9000
LONGEST_ANSWER = 65_536

_CHAINED = 0x10
_GET_RESPONSE = bytes([0x00, 0xC0, 0x00, 0x00])
_MORE_DATA, _WRONG_LE = 0x61, 0x6C
_MOST_PARTS = 1_024


class Transport(Protocol):
    @property
    def takes_le(self) -> bool: ...

    def transmit(self, apdu: bytes) -> bytes: ...


class Answer(NamedTuple):
    data: bytes
    status: int


def tell(card: Transport, instruction: int, p1: int, p2: int, data: bytes = b"") -> int:
    """The status of a short command that returns no data. It is sent once, whatever comes back."""
    body = bytes([len(data)]) + data if data else b""
    return _split(card.transmit(bytes([0, instruction, p1, p2]) + body)).status


def ask(card: Transport, instruction: int, p1: int, p2: int, data: bytes = b"") -> Answer:
    """The whole answer to a command that returns data."""
    while len(data) > 255:
        answer = _split(card.transmit(bytes([_CHAINED, instruction, p1, p2, 255]) + data[:255]))
        if answer.status != OK:
            return answer
        data = data[255:]
    command = bytes([0, instruction, p1, p2]) + (bytes([len(data)]) + data if data else b"")
    answer = _exchange(card, command, b"\0" if card.takes_le or not data else b"")
    collected = b""
    for _ in range(_MOST_PARTS):
        collected += answer.data
        if len(collected) > LONGEST_ANSWER:
            break
        if answer.status >> 8 != _MORE_DATA:
            return Answer(collected, answer.status)
        answer = _exchange(card, _GET_RESPONSE, bytes([answer.status & 0xFF]))
    raise TokenError(
        "card-answer-malformed",
        "the card's answer does not end",
        "insert the card again, or use its vendor's PKCS#11 module",
    )


def _exchange(card: Transport, command: bytes, le: bytes) -> Answer:
    answer = _split(card.transmit(command + le))
    if le and answer.status >> 8 == _WRONG_LE:
        return _split(card.transmit(command + bytes([answer.status & 0xFF])))
    return answer


def _split(response: bytes) -> Answer:
    return Answer(response[:-2], int.from_bytes(response[-2:]))

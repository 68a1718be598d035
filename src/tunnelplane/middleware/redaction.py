"""Finding secrets in text, in linear time.

No pattern may scan far, fail, and then scan the same text from the next place. Each either takes
what it has scanned, or can fail only once on any stretch.
"""

import re
from typing import Final

MASK: Final = "[REDACTED]"

# A block that was cut short is as secret as a whole one.
_PEM: Final = re.compile(r"-----BEGIN [^-]{0,64}-----.*?(?:-----END [^-]{0,64}-----|\Z)", re.DOTALL)
_JWT: Final = re.compile(r"eyJ[\w-]{5,}+(\.[\w-]{5,}+\.[\w-]{5,}+)?", re.ASCII)
_AWS_KEY: Final = re.compile(r"AKIA[A-Z0-9]{16}")
_BEARER: Final = re.compile(
    r"((?:bearer|token|api[_-]?key|authorization)[\s:=]++)[\w.-]{40,}+", re.ASCII | re.IGNORECASE
)
_DIGITS: Final = re.compile(r"\b\d(?:[ -]?\d){12,18}\b", re.ASCII)
_DOUBLED: Final = str.maketrans("0123456789", "0246813579")
# Those of source code, of URLs (once and twice), and of terminals. Each has a fixed length.
_ESCAPES: Final = (
    *(r"\\[nrtbfav]", r"\\x[0-9a-fA-F]{2}", r"\\u[0-9a-fA-F]{4}"),
    *("%[0-9a-fA-F]{2}", "%25[0-9a-fA-F]{2}"),
    *(r"\[[Km]", r"[\[;]\d[Km]", r"[\[;]\d\dm", r"[\[;]\d\d\dm"),
)


def word_start(literal: str) -> str:
    """A pattern for `literal` at the start of a word, which may follow an escape such as `\\n`."""
    after_escape = "|".join(f"(?<={escape}{literal})" for escape in _ESCAPES)
    # The literal comes first, since `re` finds that fast.
    return f"{literal}(?:(?<![A-Za-z0-9]{literal})|{after_escape})"


# It skips a type of SSH key, and the middle of a name such as `docs-sk-translation-notes`.
OPENAI_KEY: Final = re.compile(
    word_start("sk-") + r"(?:(?P<skip>ecdsa-sha2-|ssh-ed25519|"
    r"(?<=[A-Za-z0-9][_-]sk-)(?:[a-z]{1,15}+[_-])++[a-z]{1,15}+\b)|[\w-]{16,}+)",
    re.ASCII,
)


def redact(text: str) -> str:
    """For what goes to a log or a caller: each secret becomes `[REDACTED:<kind>]`."""
    text = _PEM.sub("[REDACTED:pem]", text)
    text = _JWT.sub(lambda found: "[REDACTED:jwt]" if found[1] else found[0], text)
    text = _AWS_KEY.sub("[REDACTED:aws_key]", text)
    text = _BEARER.sub(r"\1[REDACTED:bearer]", text)
    return _DIGITS.sub(_mask_card, text)


def redact_path(path: str) -> str:
    return OPENAI_KEY.sub(lambda found: found[0] if found["skip"] else MASK, redact(path))


def _mask_card(found: re.Match[str]) -> str:
    """A card's number may have another after it, such as its expiry date."""
    text = found[0]
    for end in range(len(text), 12, -1):
        if text[end : end + 1] in ("", " ", "-") and _is_card(text[:end]):
            return "[REDACTED:cc]" + text[end:]
    return text


def _is_card(text: str) -> bool:
    digits = text.replace(" ", "").replace("-", "")
    luhn = digits[::-2] + digits[-2::-2].translate(_DOUBLED)
    return len(digits) >= 13 and sum(map(int, luhn)) % 10 == 0

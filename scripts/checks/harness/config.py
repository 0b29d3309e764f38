"""Builds tables of the configuration file."""

import json
import tomllib
from collections.abc import Mapping
from typing import Any

MASTER = bytes(range(28))
MKI = bytes.fromhex("c0ffee01")


def socket_address(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def table(name: str, fields: Mapping[str, object]) -> str:
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in fields.items())
    return f"[{name}]\n{''.join(lines)}"


def as_object(config: str) -> Any:  # noqa: ANN401
    """Converts one TOML table to the JSON object that the API takes."""
    return tomllib.loads(config.partition("\n")[2])


def bearer(name: str = "b", **changes: str | int | bool) -> str:
    fields: dict[str, str | int | bool] = {
        "tmgi": "00000199f907",
        "bmsc": "127.0.0.61:6000",
        "source": "192.0.2.4",
        "general_purpose": "239.10.0.1:40000",
        "general_purpose_ssrc": 0x11223344,
        "subchannel_address": "239.10.0.2",
        "subchannel_ports": "40002-40999",
    }
    if changes.pop("ipv6", False):
        fields |= {"source": "2001:db8::4", "general_purpose": "[ff3e::1]:40000"}
        fields |= {"subchannel_address": "ff3e::2"}
    return table(f"bearers.{name}", fields | changes)


def call(extra: str = "", listen: str = "127.0.0.61:5004", name: str = "c") -> str:
    return f"[calls.{name}]\ngroup = 'sip:{name}@x'\nlisten = '{listen}'\n{extra}\n"


def key(roc: str = "carried", mki: bytes = MKI) -> str:
    values = f"master_key = '{MASTER[:16].hex()}'\nmaster_salt = '{MASTER[16:].hex()}'\n"
    return f"[keys.k]\n{values}mki = '{mki.hex()}'\nroc = '{roc}'\n"

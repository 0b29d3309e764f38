"""Speech from ffmpeg goes through an encrypted, compressed bearer, and back to ffmpeg."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest
from harness.api import status
from harness.commands import decoded, run
from harness.config import bearer, call, key
from harness.hosts import Host
from harness.paths import shared
from harness.processes import run_in_background, run_listener
from harness.sidecar import Sidecar

CONFIG = key() + bearer() + call("media_key = 'k'")
SPEAK = "ffmpeg -nostdin -v error -f lavfi -i 'flite=text=Engine seven is on the scene' -ac 1"
# By codec: ffmpeg's encoder and options, the extension of the file that ffmpeg writes, and the
# extension of the file that `mb2u listen` writes.
CODECS = {
    "pcmu": ("pcm_mulaw -ar 8000", "wav", "wav"),
    "pcma": ("pcm_alaw -ar 8000", "wav", "wav"),
    "amr": ("libopencore_amrnb -ar 8000 -b:a 12200", "amr", "amr"),
    "amr-wb": ("libvo_amrwbenc -ar 16000 -b:a 23850", "amr", "awb"),
    "opus": ("libopus -ar 48000", "mka", ""),
}


def synthesize_speech(codec: str) -> str:
    encoder, extension, _ = CODECS[codec]
    run(f"{SPEAK} -codec:a {encoder} spoken.{extension}")
    return f"spoken.{extension}"


@contextmanager
def broadcasting(here: Host, flags: str) -> Iterator[None]:
    sidecar = Sidecar(here)
    sidecar.config_file.write_text(CONFIG)
    flags += f" --bind 127.0.0.61:6000 --config {sidecar.config_file} --report heard.json"
    with run_listener(here, flags), sidecar.running():
        yield
        sent = status()["bearers"]["b"]
    assert sent["header_octets_after"] < sent["header_octets_before"] / 2
    heard = json.loads(Path("heard.json").read_text())
    assert heard["decrypted"] == heard["media_packets"] == sent["media_packets"] > 0


def send(file: str, amr_frames: int) -> None:
    # RTCP goes to the same port.
    to = "'rtp://127.0.0.61:5004?rtcpport=5004&pkt_size=400'"
    packing = f"-codec:a copy -max_delay {20_000 * amr_frames}"
    run(f"ffmpeg -nostdin -v error -re -i {file} {packing} -f rtp {to}")


@pytest.mark.parametrize("codec", ["pcmu", "pcma", "amr", "amr-wb"])
def test_the_recorded_audio_matches_the_original(codec: str, here: Host) -> None:
    file = synthesize_speech(codec)
    with broadcasting(here, "--audio heard"):
        send(file, amr_frames=3)
    original = decoded(file)
    heard = decoded(f"heard/c@x.{CODECS[codec][2]}")
    # ffmpeg does not send the last AMR packet unless it is full.
    unsent = 3 * 320 if "amr" in codec else 0
    assert max(heard) > 5000 and len(original) - unsent <= len(heard)
    assert heard == original[: len(heard)]


@pytest.mark.parametrize("codec", ["pcmu", "amr-wb", "opus"])
def test_a_player_opens_the_sdp_and_gets_the_original_audio(codec: str, here: Host) -> None:
    file = synthesize_speech(codec)
    with broadcasting(here, "--out inner.pcap"):
        send(file, amr_frames=1)
    run("mb2u convert inner.pcap bearer.pcap")
    named = "--codec opus/48000/2" if codec == "opus" else ""
    listen = f"mb2u listen --capture bearer.pcap --forward 127.0.0.1:7104 --sdp play.sdp {named}"
    with run_in_background(here, "forward", listen, "waiting for the player"):
        play = "ffmpeg -nostdin -v error -protocol_whitelist file,udp,rtp -listen_timeout 2"
        run(f"{play} -i play.sdp -ac 1 played.wav")
    original = decoded(file, "-flags2 skip_manual")
    played = decoded("played.wav")
    assert 0.95 * len(original) < len(played) < 1.05 * len(original)
    # The player decodes Opus in stereo and mixes it down, so samples may differ by 1.
    assert max(abs(a - b) for a, b in zip(original, played, strict=False)) <= (codec == "opus")


def test_narrowband_amr_that_starts_with_no_data_frames_keeps_its_speech() -> None:
    run(f"mb2u convert {shared('field-inputs/amr-no-data-first.pcap')} bearer.pcap")
    run("mb2u listen --capture bearer.pcap --audio heard")
    file = "heard/flow-1@example.org.amr"
    sizes = run(f"ffprobe -v quiet -show_entries packet=size -of csv=p=0 file:{file}").split()
    assert sizes == ["1"] * 25 + ["32"] * 30
    assert len(decoded(file, "-codec:a libopencore_amrnb")) == 55 * 160


def test_real_calls_in_bandwidth_efficient_amr_are_as_long_as_their_timestamps_say() -> None:
    capture = shared("captures/volte-amr.pcap")
    run(f"mb2u convert {capture} bearer.pcap --report flows.json")
    assert "-codec:a libopencore_amrnb" in run("mb2u listen --capture bearer.pcap --audio heard")
    flows = json.loads(Path("flows.json").read_text())["flows"]
    assert len(flows) == 6
    for flow in flows:
        fields = f"-d udp.port==1236,rtp -Y rtp.ssrc=={flow['ssrcs'][0]} -T fields -e rtp.timestamp"
        stamps = [int(stamp) for stamp in run(f"tshark -r {capture} {fields}").split()]
        file = f"heard/flow-{flow['number']}@example.org.amr"
        assert len(decoded(file, "-codec:a libopencore_amrnb")) == max(stamps) - min(stamps) + 160

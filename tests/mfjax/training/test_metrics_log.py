import contextlib
import errno
import struct

import pytest
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import RecordWriter

from mfjax.training.metrics_log import MetricsLog


def events_in(path):
    """A record is its length, a checksum, its bytes and another checksum."""
    content = path.read_bytes()
    while content:
        (size,) = struct.unpack_from("<Q", content)
        yield Event.FromString(content[12 : 12 + size])
        content = content[16 + size :]


def test_after_a_flush_tensorboard_sees_the_restart_and_every_figure(tmp_path):
    with contextlib.closing(MetricsLog(tmp_path, start_step=10)) as log:
        log.write(12, "train", {"loss": 1.5, "unknown": None})
        log.flush()
        version, restart, figure = events_in(*tmp_path.glob("tensorboard/events.out.tfevents.*"))
    assert version.file_version == "brain.Event:2"
    assert (restart.step, restart.session_log.status) == (11, SessionLog.START)
    (value,) = figure.summary.value
    assert (figure.step, value.tag, value.simple_value) == (12, "train/loss", 1.5)


def test_an_event_that_cannot_be_written_is_an_error_and_not_a_wait(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with contextlib.closing(MetricsLog(tmp_path, start_step=0)) as log:
        monkeypatch.setattr(RecordWriter, "write", full)
        with pytest.raises(OSError, match="No space left"):
            log.write(1, "train", {"loss": 1.0})

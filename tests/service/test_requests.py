"""Requests as plain data: what arrives, what is refused, and the clients of nenkf-dask 0.1."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from distributed.comm import connect
from resilience.rig import Processes, until
from service.rig import Service
from support import complete, nenkf_here

import nenkf_dask
from nenkf_dask import InputError
from nenkf_dask.service import protocol
from nenkf_dask.service.gateway import _read
from nenkf_dask.service.requests import EXTENSION


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Processes() as start:
        service = Service(start.nenkf, tmp_path_factory.mktemp("service") / "results", "--workers", 0)
        yield service
        assert service.process.running


def reply_to(service, message, python=None):
    """The service's last reply to a message, from a client that says that it has this Python."""

    async def exchange():
        overrides = {"python": python} if python else {}
        comm = await connect(service.address, handshake_overrides=overrides)
        try:
            await comm.write(message)
            while "news" in (reply := await comm.read()):
                pass
            return reply
        finally:
            await comm.close()

    return complete(exchange())


def test_a_plain_scheduler_is_no_service(client):
    done = nenkf_here("jobs", "--scheduler", client.scheduler.address)
    assert done.returncode == 2
    assert "not that of nenkf serve" in done.stderr


def test_a_value_arrives_as_it_was_sent():
    moment = datetime.datetime(2020, 1, 2, 3, 4, tzinfo=datetime.UTC)
    value = {"$": "bytes", 1: [(1, 2.0, None, True), b"\xff", moment, moment.date(), 2**70, -np.inf, "\udcff"]}
    assert repr(protocol.decode(**protocol.encode(value))) == repr(value)
    array = np.array([[1.5, np.nan]], "f4")
    np.testing.assert_array_equal(protocol.decode(**protocol.encode(array)), array, strict=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 2}, "not of version 2"),
        ({"version": None}, "not of version None"),
        ({"text": "{"}, "cannot read this request"),
        ({"text": "[" * 100_000}, "cannot read this request"),
        ({"text": 5}, "cannot read this request"),
        ({"text": '{"name": "close", "arguments": []}'}, "knows no request 'close'"),
        ({"text": '{"name": "jobs", "arguments": [1]}'}, "cannot read this request"),
        ({"text": '{"name": "job", "arguments": [{"$": "Popen", "value": {}}]}'}, "cannot read this request"),
        ({"text": '{"name": "job", "arguments": [{"$": "bytes", "value": 3}]}'}, "cannot read this request"),
        ({"text": '{"name": "archive", "arguments": ["../results"]}'}, "There is no job"),
        ({"text": '{"name": "edition", "arguments": [["a"]]}'}, "cannot name a job"),
        ({"text": '{"name": "submit", "arguments": ["a", [1, 2, 3], 1]}'}, "no experiment"),
    ],
)
def test_a_bad_request_is_refused_and_the_service_lives(service, changes, words):
    good = {"op": protocol.HANDLER, "version": 1, "text": '{"name": "jobs", "arguments": []}', "attachments": []}
    assert words in reply_to(service, good | changes)["refused"]
    assert "answer" in reply_to(service, good)


def test_a_request_that_is_too_large_is_refused_on_both_sides(service, monkeypatch):
    monkeypatch.setattr(protocol, "MOST_REQUEST_BYTES", 100)
    assert "the service takes up to" in service("cancel", "a" * 100, code=2)
    with pytest.raises(InputError, match="the service takes up to"):
        _read({"version": 1, **protocol.encode({"name": "job", "arguments": [bytes(100)]})})


def test_a_function_from_another_python_is_not_unpickled(service):
    reply = reply_to(service, {"op": "run_function", "function": b"not a pickle"}, python=(3, 99, 0))
    assert "cannot run a function from Python 3.99" in reply["exception_text"]


def test_a_client_of_the_earlier_release_submits_lists_and_cancels(service):
    """The file holds what nenkf-dask 0.1.0 sends for the preset nile, with the model in a file of its own."""

    async def deliver(*message, dask_scheduler):
        return await dask_scheduler.extensions[EXTENSION].answer(*message)

    with Client(service.address, set_as_default=False) as client:

        def request(name, payload):
            return client.run_on_scheduler(deliver, "0.1.0", name, payload)["answer"]

        assert request("submit", Path(__file__).with_name("submit-0.1.0.pickle").read_bytes()).endswith("old.zarr")
        until(lambda: "Waiting for workers" in request("jobs", pickle.dumps(()))[0]["message"])
        assert request("cancel", pickle.dumps(("old",)))["state"] == "cancelled"
    with pytest.warns(UserWarning, match="the job is cancelled"):
        store = nenkf_dask.fetch("old", scheduler=service.address)
    assert store["status"].size == 15 * 15

"""What fuzzing has found, and the seeds that it starts from."""

import jsonschema
import pytest

from tests.support import ROOT
from tests.support.parsers import PARSERS


@pytest.mark.parametrize("name", PARSERS)
def test_a_parser_reads_or_refuses_by_name_whatever_once_broke_it(name):
    read, seeds = PARSERS[name]
    findings = [path.read_bytes() for path in (ROOT / "tests/findings").glob(f"{name}-*")]
    taken = [read(data) for data in (*seeds, *findings)]
    assert taken[0], "fuzzing must start from an input that gets all the way through"


@pytest.mark.parametrize("body", [{"text": ""}, {"text": 5}])
def test_both_forms_of_a_refusal_are_as_the_api_describes_them(server, peer, body):
    described = server.http.get("/openapi.json").json()
    refused = peer.connect(server).post("notes", **body)
    declared = described["paths"]["/api/calls/{call_id}/notes"]["post"]["responses"]["422"]
    schema = declared["content"]["application/json"]["schema"]
    assert refused.status_code == 422
    jsonschema.validate(refused.json(), schema | {"components": described["components"]})

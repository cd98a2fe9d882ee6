import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

from gpumaps.analysis import ChatEndpoint, explain

X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["height", "weight"])
X.loc[30:, "height"] += 20
GROUPS = ["a"] * 30 + ["b"] * 30


def named(namer, groups=GROUPS):
    return [(group.name, group.summary) for group in explain(X, X, groups=groups, namer=namer).groups]


def completion(text):
    return json.dumps({"choices": [{"message": {"content": text}}]}).encode()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, self.headers["Authorization"], body))
        if self.server.status is None:
            self.server.finished.wait()
            return
        self.send_response(self.server.status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(self.server.reply)

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("GPUMAPS_API_KEY", "made-up-key")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.finished = [], threading.Event()
        server.status, server.reply = 200, completion(' "Tall ones"\n')
        server.url = f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_an_endpoint_names_the_groups(service):
    endpoint = ChatEndpoint(service.url, "small")
    assert named(endpoint) == [("Tall ones", summary) for _, summary in named(None)]
    path, key, body = service.requests[0]
    assert (path, key, json.loads(body)["model"]) == ("/v1/chat/completions", "Bearer made-up-key", "small")
    assert "made-up-key" not in repr(vars(endpoint))


def test_without_a_key_none_is_sent(service, monkeypatch):
    monkeypatch.delenv("GPUMAPS_API_KEY")
    named(ChatEndpoint(service.url, "small"))
    assert service.requests[0][1] is None


def test_a_malformed_key_is_not_shown(service, monkeypatch):
    monkeypatch.setenv("GPUMAPS_API_KEY", "made-up\nkey")
    with pytest.warns(UserWarning, match="GPUMAPS_API_KEY") as caught:
        named(ChatEndpoint(service.url, "small"))
    assert "made-up" not in str(caught[0].message)


@pytest.mark.parametrize(
    "reply",
    [b"<html>", b"[]", b"{}", completion(None), completion(""), completion("a\nb"), completion("a" * 81)],
)
def test_a_bad_reply_leaves_the_plain_names(service, reply):
    service.reply = reply
    with pytest.warns(UserWarning, match="named 0 of 2"):
        assert named(ChatEndpoint(service.url, "small")) == named(None)


@pytest.mark.parametrize(("status", "cause"), [(None, "timed out"), (401, "401"), (302, "302")])
def test_a_failing_service_is_asked_once(service, status, cause):
    service.status = status
    with pytest.warns(UserWarning, match=cause):
        assert named(ChatEndpoint(service.url, "small", timeout=5 if status else 0.5)) == named(None)
    assert len(service.requests) == 1


def test_prompts_hold_statistics_and_no_rows():
    prompts = []
    named(lambda prompt: prompts.append(prompt) or "Name", groups=["a"] * 30 + ["b"] * 29 + ["lone"])
    assert len(prompts) == 2
    statistics = json.loads(prompts[0].splitlines()[-1])
    assert statistics.keys() == {"rows", "separate_from_the_rest", "features"}
    height = statistics["features"][0]
    assert height.keys() == {"name", "effect", "mean", "rest_mean"}
    assert (height["name"], height["mean"]) == ("height", pytest.approx(X["height"][:30].mean(), rel=1e-3))


def test_one_failure_of_a_function_costs_one_name():
    replies = iter([None, "Tall"])
    with pytest.warns(UserWarning, match="named 1 of 2"):
        assert [name for name, _ in named(lambda prompt: next(replies).title())] == ["a", "Tall"]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="http://"):
        ChatEndpoint("no-scheme/v1", "small")
    with pytest.raises(TypeError, match="namer"):
        named("small")


@pytest.mark.parametrize(
    "junk", ['{"rows": 30', "Sorry, I cannot help", "tall tall tall", "Group 3", "0.53", "Reply with the name alone."]
)
def test_junk_is_no_name(junk):
    with pytest.warns(UserWarning, match="is not a name"):
        assert named(lambda prompt: junk) == named(None)


def test_beside_texts_a_networks_vectors_are_neither_summarised_nor_sent():
    prompts, texts = [], ["chess game"] * 30 + ["serif font"] * 30
    for rows, is_told in ((X.to_numpy(), False), (X, True)):
        found = explain(rows, X, groups=GROUPS, texts=texts, namer=lambda prompt: prompts.append(prompt) or "Name")
        assert "serif" in prompts[-1] and "x0" not in prompts[-1] + str(found)
        assert ("height" in prompts[-1]) == ("Rule" in str(found)) == is_told

"""The rating page's scripts, as the server sends them."""

import mimetypes

from support import save, small

IMAGE = small()


def test_the_studys_scripts_keep_their_type_whatever_the_registry_says(monkeypatch):
    from fastapi.testclient import TestClient

    from enhtorch.study import Study
    from enhtorch.study.server import create_app

    save("study/scene/a.png", IMAGE), save("study/scene/b.png", IMAGE // 2)
    mimetypes.init()
    monkeypatch.setitem(mimetypes._db.types_map[True], ".js", "text/plain")
    client = TestClient(create_app(Study("study")), base_url="http://127.0.0.1")
    assert "javascript" in client.get("/rate.js").headers["content-type"]

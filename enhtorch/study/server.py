"""The web server of a study."""

import hashlib
import io
import logging
import os
import secrets
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any

import torch
from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from PIL import Image
from pydantic import BaseModel, StringConstraints

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.reading import read_image
from enhtorch.io.text import printable
from enhtorch.study.study import Study

LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_TEXT_TYPES = {".html": "html", ".css": "css", ".js": "javascript"}
_Word = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100)]


class _Observer(BaseModel):
    observer: _Word


class _PairRequest(_Observer):
    after: tuple[_Word, _Word] | None = None


class _Undo(_Observer):
    id: _Word


class _Vote(_Undo):
    winner: _Word
    loser: _Word


class _Pages(StaticFiles):
    """Static files with fixed content types. Windows' registry may call a script plain text."""

    def file_response(self, full_path: Any, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(full_path, *arguments, **options)
        response.headers["content-type"] = f"text/{_TEXT_TYPES[Path(full_path).suffix]}; charset=utf-8"
        return response


def create_app(study: Study, secret: str | None = None, host: str = "127.0.0.1") -> FastAPI:
    """Build the server. With a `secret`, all lies below /SECRET/; without, only loopback is answered."""
    app = FastAPI(openapi_url=None)
    prefix = f"/{secret}" if secret else ""
    app.include_router(_routes(study), prefix=prefix)
    app.mount(prefix or "/", _Pages(directory=Path(__file__).parent / "static", html=True))

    def refusal(request: Request) -> str | None:
        if secret and not secrets.compare_digest(request.url.path.split("/")[1].encode(), secret.encode()):
            return "This link lacks the study's secret."
        # Another site can point its own name at loopback, so the name is checked.
        if not secret and request.url.hostname not in (*LOOPBACK_NAMES, host):
            return "This study answers only on loopback."
        if request.method not in ("GET", "HEAD"):
            is_json = request.headers.get("content-type", "").startswith("application/json")
            origin = request.headers.get("origin")
            if not is_json or (
                origin is not None and origin.partition("://")[2] != request.headers.get("host")
            ):
                return "Only the study's own page can vote."
        return None

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        cause = refusal(request)
        response = PlainTextResponse(cause, 403) if cause else await answer(request)
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    @app.exception_handler(InputError)
    def explain(request: Request, error: InputError) -> Response:
        return JSONResponse({"detail": printable(str(error))}, 503 if isinstance(error, FileError) else 400)

    @app.exception_handler(RequestValidationError)
    def explain_request(request: Request, error: RequestValidationError) -> Response:
        return JSONResponse({"detail": "; ".join(f"{e['loc'][-1]}: {e['msg']}" for e in error.errors())}, 422)

    return app


def _key(study: Study, name: str) -> str:
    """Return an image's key. It hides the name, and changes with the file so that browsers may cache it."""
    path = study.folder / name
    version = path.stat().st_mtime_ns if path.exists() else 0
    return hashlib.sha256(os.fsencode(f"{path.absolute()} {version}")).hexdigest()[:20]


def _routes(study: Study) -> APIRouter:
    router = APIRouter()
    keys = {name: _key(study, name) for name in study.images}
    names = {key: name for name, key in keys.items()}

    def name_of(key: str) -> str:
        if key not in names:
            raise HTTPException(404, "This image is not in the study any more.")
        return names[key]

    @router.post("/api/state")
    def state(request: _Observer) -> dict[str, Any]:
        last = study.last_vote(request.observer)
        undo = last and {"id": last.id, "images": [keys.get(last.winner), keys.get(last.loser)]}
        return {"progress": study.progress(request.observer), "last": undo}

    @router.post("/api/pair")
    def pair(request: _PairRequest) -> list[str]:
        first, second = (names.get(key) for key in request.after or ("", ""))
        return [
            keys[name]
            for name in study.next_pair(request.observer, (first, second) if first and second else None)
        ]

    @router.post("/api/vote")
    def vote(request: _Vote) -> dict[str, Any]:
        study.vote(request.observer, name_of(request.winner), name_of(request.loser), request.id)
        return state(request)

    @router.post("/api/undo")
    def undo(request: _Undo) -> dict[str, Any]:
        study.undo(request.observer, request.id)
        return state(request)

    @router.get("/api/results")
    def results() -> dict[str, Any]:
        ranking = [
            {
                **row,
                "key": keys[row["image"]],
                **{k: printable(v) for k, v in row.items() if isinstance(v, str)},
            }
            for row in study.ranking()
        ]
        return {
            "ranking": ranking,
            "observers": study.observers(),
            "unrated": len(study.images) - len(ranking),
        }

    @router.get("/ratings.csv")
    def export() -> Response:
        return Response(study.export(), media_type="text/csv", headers={"Content-Disposition": "attachment"})

    @router.get("/images/{key}")
    def image(key: str, thumbnail: bool = False) -> Response:
        try:
            pixels = read_image(study.folder / name_of(key), dtype=torch.uint8)
        except FileError as error:
            logging.getLogger(__name__).warning("left out %s", printable(str(error)))
            study.withdraw(names[key])
            raise HTTPException(404, "This image cannot be read.") from error
        picture, file = Image.fromarray(pixels.permute(1, 2, 0).contiguous().numpy()), io.BytesIO()
        if thumbnail:
            picture.thumbnail((160, 120))
        picture.save(file, "PNG", compress_level=1)
        return Response(
            file.getvalue(), media_type="image/png", headers={"Cache-Control": "private, max-age=86400"}
        )

    return router

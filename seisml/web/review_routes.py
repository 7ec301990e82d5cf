"""The routes that write, all behind the token."""

import secrets
from typing import Annotated, Literal

from fastapi import APIRouter, Body, Depends, Header, HTTPException

from seisml.web import saving
from seisml.web.run_view import RunView


def review_routes(view: RunView) -> APIRouter:
    def with_token(authorization: Annotated[str, Header()] = "") -> None:
        if view.token is None:
            raise HTTPException(409, "this folder takes no reviews, since its token file cannot be written or read")
        if not secrets.compare_digest(authorization.encode(), f"Bearer {view.token}".encode()):
            raise HTTPException(401, "the token is wrong" if authorization else "a review needs the token")

    router = APIRouter(dependencies=[Depends(with_token)])

    @router.post("/review/{event_id:path}")
    def review(event_id: str, verdict: Annotated[Literal["confirmed", "rejected"], Body(embed=True)]) -> dict[str, str]:
        version = len(view.history(view.listed_id(event_id)))
        saving.save(view, saving.Save(event_id=event_id, version=version, verdict=verdict))
        return {"event_id": event_id, "verdict": verdict}

    @router.post("/api/save")
    def save(given: saving.Save) -> dict[str, str]:
        saving.refuse_placeless(view, given)
        return {"event_id": saving.save(view, given)}

    @router.post("/api/undo")
    def undo(given: saving.Save) -> dict[str, str | None]:
        saving.undo(view, given)
        return {"event_id": given.event_id}

    return router

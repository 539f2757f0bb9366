"""The checks that every request passes before any route sees it, and the headers that every answer gets."""

from urllib.parse import parse_qs

from fastapi import HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ggt_lab.web import limits
from ggt_lab.web.access import Access

POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)
HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
LOGIN_BYTES = 4096
_TOO_LARGE = f"larger than this server's limit of {limits.BODY_BYTES:,} bytes; check that it is the right file"
_LOGIN_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>Sign in · ggt-lab</title>
<h1>ggt-lab</h1><p>{}Open the link that <code>ggt-lab serve</code> printed, or enter its token.</p>
<form method="post" action="/login"><label>Token <input name="token" type="password" autofocus required></label>
<button>Sign in</button></form></html>"""


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        room = LOGIN_BYTES

        async def receive_within_limit() -> Message:
            nonlocal room
            message = await receive()
            if (room := room - len(message.get("body", b""))) < 0:
                raise HTTPException(413, f"the request is {_TOO_LARGE}")
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            answer = await self._own_answer(Request(scope, receive_within_limit))
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
        room = limits.BODY_BYTES
        await (answer or self._app)(scope, receive_within_limit, send_with_headers)

    async def _own_answer(self, request: Request) -> Response | None:
        """None lets the request through."""
        access, headers, changes = self._access, request.headers, request.method not in ("GET", "HEAD")
        if not access.knows_host(host := headers.get("host", "")):
            raise HTTPException(403, "this server does not go by that name; use the one it printed, or add --name")
        if "origin" in headers and not access.is_own_origin(headers["origin"], host):
            raise HTTPException(403, "the request comes from another site")
        path, is_program = request.scope["path"], request.scope["path"].startswith(("/api/", "/openapi"))
        if path == "/login" and changes:
            return self._signed_in(parse_qs((await request.body()).decode("latin-1")).get("token", [""])[0])
        if path == "/" and not changes and "token" in request.query_params:
            return self._signed_in(request.query_params["token"])
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if not (scheme.casefold() == "bearer" and access.is_token(token.strip())):
            if not access.is_cookie(request.cookies.get(access.cookie_name, "")):
                if is_program:
                    raise HTTPException(
                        401, "send the token as `Authorization: Bearer`", {"WWW-Authenticate": "Bearer"}
                    )
                return HTMLResponse(_LOGIN_PAGE.format(""), 401, {"WWW-Authenticate": "Bearer"})
            if changes and "origin" not in headers:
                raise HTTPException(403, "a change that a cookie vouches for must name its `Origin`")
        if int(headers.get("content-length", 0)) > limits.BODY_BYTES:
            raise HTTPException(413, f"the request is {_TOO_LARGE}")
        return None

    def _signed_in(self, token: str) -> Response:
        """The redirection takes the token out of the address bar."""
        access = self._access
        if not access.is_token(token.strip()):
            return HTMLResponse(_LOGIN_PAGE.format("<b>That is not this server's token.</b> "), 401)
        answer = RedirectResponse("/", 303)
        secure = access.tls or bool(access.proxy)
        answer.set_cookie(access.cookie_name, access.cookie, httponly=True, samesite="strict", secure=secure)
        return answer

"""/metrics, /healthz and /readyz."""

from proxy.admin.http import Response, Routes
from proxy.admin.running import Running


def routes(running: Running) -> Routes:
    def readyz() -> Response:
        problems = running.problems()
        return Response(503 if problems else 200, ("\n".join(problems) or "ready").encode() + b"\n")

    return {b"/healthz": lambda: Response(200, b"ok\n"), b"/readyz": readyz}

"""``serve``, and the commands that show the page while they work."""

import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from seisml.errors import InputError, log
from seisml.io.inputs import as_path
from seisml.pipeline.archive_run import run_and_summarise
from seisml.pipeline.demo import demo_stations, demo_velocity, demo_waveforms
from seisml.pipeline.live.running import run_live
from seisml.settings import DemoSettings, LiveSettings, RunSettings, ServeSettings, Serving


@contextmanager
def serving(folder: Path, settings: Serving) -> Iterator[str]:
    """Yields the page's address."""
    import uvicorn  # with FastAPI, half a second that the plain demo need not wait

    from seisml.web.app import create_app
    from seisml.web.site import Site

    site = Site(folder)
    try:
        listener = socket.create_server((settings.host, settings.port))
    except OSError as error:
        raise InputError(
            f"cannot listen on {settings.host}, port {settings.port}: {error.strerror}; choose another port="
        ) from error
    app = create_app(site, on_loopback=settings.host in ("127.0.0.1", "localhost"))
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="warning", access_log=False))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    address = f"http://{settings.host}:{listener.getsockname()[1]}"
    log.info(
        "Monitoring page: %s%s",
        address,
        f" (the token for reviews is in {folder / 'review-token'}, or SEISML_TOKEN)" if site.token else "",
    )
    try:
        yield address
    finally:
        server.should_exit = True
        thread.join(5)
        listener.close()


def run_server(settings: ServeSettings) -> str:
    with serving(as_path(settings.run, "run"), settings), suppress(KeyboardInterrupt):
        log.info("Press Ctrl-C to stop")
        while True:
            time.sleep(3600)
    return "Stopped"


def run_live_with_page(settings: LiveSettings) -> str:
    return run_live(settings, lambda folder: serving(folder, settings) if settings.serve else nullcontext())


def run_demo(settings: DemoSettings) -> str:
    common = {"stations": demo_stations(), "velocity": demo_velocity(), "overwrite": settings.overwrite}
    if not settings.live:
        return run_and_summarise(RunSettings(waveforms=demo_waveforms(), out=settings.out, **common))
    out = f"{settings.out}-live" if settings.out == DemoSettings.out else settings.out
    summary = run_live_with_page(
        LiveSettings(source=demo_waveforms(), out=out, speed="8", port=settings.port, host=settings.host, **common)
    )
    if not sys.stdin.isatty():
        return summary
    print(summary, flush=True)
    return run_server(ServeSettings(run=out, port=settings.port, host=settings.host))

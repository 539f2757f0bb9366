"""serve."""

import os
from pathlib import Path

import click

from ggt_lab.cli import options
from ggt_lab.cli.options import PATH
from ggt_lab.cli.terminal import note, say


@click.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default="runs")
@click.option("--host", default="127.0.0.1", show_default=True, help="Any other needs TLS or --proxy.")
@click.option("--port", type=click.IntRange(0, 65535), default=8410, show_default=True, help="0 takes a free one.")
@click.option("--tls-cert", type=PATH, metavar="FILE", help="Serve HTTPS, with this certificate.")
@click.option("--tls-key", type=PATH, metavar="FILE", help="Its key, unless that is in the same file.")
@click.option("--proxy", metavar="URL", help="The https address of a proxy in front, as browsers see it.")
@click.option("--name", "names", metavar="HOST", multiple=True, help="A further name that this machine goes by.")
@click.option("--practice", is_flag=True, help="Add a practice campaign, whose exports can be downloaded.")
@options.address
@options.in_process
def serve(
    folder: Path,
    host: str,
    port: int,
    tls_cert: Path | None,
    tls_key: Path | None,
    proxy: str | None,
    names: tuple[str, ...],
    practice: bool,
    address: str | None,
    in_process: bool,
) -> None:
    """Run the campaigns under DIR from a browser, or over HTTP.

    The token is GGT_LAB_TOKEN, or else a random one in the link that is printed.

    \b
    Example:
      ggt-lab serve runs --practice
    """
    from dataclasses import replace

    from ggt_lab.web import serving
    from ggt_lab.web.access import access_for

    options.one_place(address, in_process)
    if tls_key and not tls_cert:
        raise click.UsageError("--tls-key needs --tls-cert")
    if tls_cert:
        serving.check_certificate(tls_cert, tls_key)
    token = os.environ.pop("GGT_LAB_TOKEN", "").strip()  # Ray's processes have no need of it
    access = access_for(host, port, token, bool(tls_cert), proxy, names)
    listener = serving.listening(host, port)
    access = replace(access, port=listener.getsockname()[1])
    name = f"[{access.names[0]}]" if ":" in access.names[0] else access.names[0]
    link = access.proxy or f"http{'s' * access.tls}://{name}:{access.port}"

    def ready() -> None:
        note(f"Serving the campaigns in {folder}. Ctrl-C stops it, and loses nothing.")
        say(f"Open {link}/ and enter GGT_LAB_TOKEN" if token else f"Open {link}/?token={access.token}")

    serving.serve(folder, listener, access, (tls_cert, tls_key), (in_process, address), practice, ready)

"""Options that several commands share, so that each means the same wherever it appears.

A group hands its command one argument: `trust`, `tsa`, `attributes` or `destination`.
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from hsmsign.cli import config as configs
from hsmsign.cli.config import Config
from hsmsign.errors import UsageError
from hsmsign.text import decode

if TYPE_CHECKING:
    from hsmsign.pki.tsa_service import TimeStampService
    from hsmsign.validation.validator import Validator

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

# Paths are checked where they are used, so that a bad one exits 4 and a batch goes on.
PATH = click.Path(readable=False)


def text(*names: str, metavar: str = "TEXT", help: str, **more: Any) -> Decorator:
    return click.option(*names, metavar=metavar, help=help, **more)


def flag(*names: str, help: str) -> Decorator:
    return click.option(*names, is_flag=True, help=help)


def path(*names: str, metavar: str = "FILE", help: str, **more: Any) -> Decorator:
    return click.option(*names, type=PATH, metavar=metavar, help=help, **more)


def grouped(argument: str, build: Callable[..., Any], **options: Decorator) -> Decorator:
    """Options, by their parameter names, that reach the command as one `build(...)` value."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_group(*arguments: Any, **values: Any) -> Any:
            own = {name: values.pop(name) for name in options}
            return command(*arguments, **{argument: build(**own)}, **values)

        decorated: Command = with_group
        for option in reversed(options.values()):
            decorated = option(decorated)
        return decorated

    return decorate


def config() -> Config:
    """The config file, read once for each command."""
    meta = click.get_current_context().meta
    if "hsmsign.config" not in meta:
        meta["hsmsign.config"] = configs.load()
    loaded: Config = meta["hsmsign.config"]
    return loaded


def _apply_profile(context: click.Context, _: click.Parameter, name: str | None) -> None:
    if context.resilient_parsing:
        return
    context.meta["hsmsign.profile"] = name
    settings = config().settings(name)
    context.default_map = {
        parameter.name: settings[long[2:]]
        for parameter in context.command.params
        for long in parameter.opts
        if parameter.name and long.startswith("--") and long[2:] in settings
    }


profile = text(
    "--profile",
    metavar="NAME",
    help="Take settings from this profile of the config file.",
    envvar="HSMSIGN_PROFILE",
    is_eager=True,
    expose_value=False,
    callback=_apply_profile,
)
as_json = flag("--json", "as_json", help="Print JSON Lines: one object for each input.")
jobs = click.option(
    "--jobs",
    type=click.IntRange(0, 256),
    default=1,
    metavar="N",
    callback=lambda _, __, number: number or os.cpu_count() or 1,
    help="Work on N files at once; 0 means one for each core.",
)
content = path("--content", help="The document of a detached signature; X.p7s finds X by itself.")
digest = text(
    "--digest", metavar="NAME", help="The hash: sha256, sha384, sha512, sha3-256 and so on."
)
pss = flag("--pss", help="Sign with RSASSA-PSS.")
detached = flag("--detached", help="Leave the document out, and write FILE.p7s.")
issuer_serial = flag("--issuer-serial", help="Add issuer and serial to certificate references.")
force = flag("--force", help="Replace an output file that exists.")


def level(default: str | None, meaning: str = "") -> Decorator:
    names = "B-B, B-T, B-LT, B-LTA, or E-BES to E-A."
    return text("--level", metavar="LEVEL", default=default, help=f"{names} {meaning}".strip())


def signer(meaning: str) -> Decorator:
    return text("--signer", metavar="N", help=f"{meaning} 2.1 is the second's first countersigner.")


@dataclass(frozen=True)
class TrustChoice:
    """The arguments of a Validator, which is built only if the command turns out to need one."""

    arguments: dict[str, Any]

    @property
    def chain(self) -> tuple[str, ...]:
        chain: tuple[str, ...] = self.arguments["chain"]
        return chain

    @property
    def given(self) -> bool:
        return any(value for name, value in self.arguments.items() if name != "chain")

    def validator(self) -> "Validator":
        from hsmsign.validation.require import Require
        from hsmsign.validation.validator import Validator

        arguments = dict(self.arguments)
        asked = {name: arguments.pop(f"require_{name}", None) for name in _DEMANDED}
        if demands := {name: value for name, value in asked.items() if _is_given(value)}:
            arguments["require"] = Require(**demands)
        return Validator(**arguments, algorithm_ends=config().algorithms)

    @property
    def demands(self) -> bool:
        return any(_is_given(self.arguments.get(f"require_{name}")) for name in _DEMANDED)


def _is_given(value: object) -> bool:
    """An empty text or a zero was given, and must be refused: a script's variable was unset."""
    return value is not None and value is not False and value != ()


def _several(name: str, parameter: str, meaning: str) -> Decorator:
    return path(name, parameter, metavar="PATH", multiple=True, help=f"{meaning}; repeatable.")


_TRUST = {
    "trust": _several("--trust", "trust", "Trust anchors: a file or a folder"),
    "tsa_trust": _several("--tsa-trust", "tsa_trust", "Anchors for time-stamps alone"),
    "eu": flag("--eu", help="Also trust what the EU trusted lists trust."),
    "chain": _several("--chain", "chain", "Further certificates, not trusted by themselves"),
    "crls": _several("--crl", "crls", "CRLs: a file or a folder"),
    "offline": flag("--offline", help="Use no network at all."),
    "allow_hosts": text(
        "--allow-host",
        "allow_hosts",
        metavar="HOST",
        multiple=True,
        help="Let untrusted certificates lead to this private host; repeatable.",
    ),
}
_GRACE = {
    "grace": text(
        "--grace",
        metavar="DURATION",
        help="Accept only a status from at least this long after the time-stamp.",
    )
}
_JUDGING = {
    "at": text("--at", metavar="TIME", help="The validation time, in ISO 8601; default now."),
    "revocation": click.option(
        "--revocation",
        type=click.Choice(["require", "stored", "if-available", "skip"], case_sensitive=False),
        default="require",
        metavar="POLICY",
        help="What must be known of revocation. require, the default, wants every certificate's "
        "status. stored lets an archived file pass offline, on the status that it holds for its "
        "time-stamp service. if-available passes an unknown status, and skip checks none.",
    ),
}
_POLICY = {
    "policy": text("--policy", metavar="OID", help="Demand this signature policy."),
    "policy_file": path("--policy-file", help="The policy's text, to check its hash."),
}
_DEMANDED = ("signer", "signers", "level", "qualified")
_DEMANDS = {
    "require_signer": text(
        "--require-signer",
        metavar="WHO",
        multiple=True,
        help="Pass only if WHO signed: a certificate file, a folder of them, sha256:HEX, or "
        "subject attributes such as serialNumber=IT-123,O=Acme. Repeat it to demand several.",
    ),
    "require_signers": click.option(
        "--require-signers", type=int, metavar="N", help="Pass only if N different people signed."
    ),
    "require_level": text(
        "--require-level", metavar="LEVEL", help="Pass only if each signer proves this level."
    ),
    "require_qualified": flag(
        "--require-qualified", help="Pass only if each signature is qualified; needs --eu."
    ),
}


def _read_pdf_password(_: click.Context, __: click.Parameter, name: str | None) -> str | None:
    """The file's first line as it is, since a PDF's password may be one space."""
    if name is None:
        return None
    from hsmsign.tokens.pin_file import read_secret

    try:
        lines = decode(read_secret(name, "password")).replace("\r", "\n")
    except UnicodeError:
        lines = None  # raised below, because the decoder's error carries the file's bytes
    if lines is None:
        raise UsageError("bad-argument", f"{name} is not UTF-8 or UTF-16 text", "save it as UTF-8")
    return lines.partition("\n")[0]


pdf_password = path(
    "--pdf-password-file",
    "pdf_password",
    callback=_read_pdf_password,
    help="A file whose first line is the password of a protected PDF.",
)


def _trust_group(options: dict[str, Decorator]) -> Decorator:
    return grouped("trust", lambda **arguments: TrustChoice(arguments), **options)


signing_trust = _trust_group(_TRUST | _GRACE)
"""For the commands that write signatures."""
archiving_trust = _trust_group(_TRUST | _GRACE | {"pdf_password": pdf_password})
certificate_trust = _trust_group(_TRUST | _JUDGING)
validation_trust = _trust_group(
    _TRUST | _DEMANDS | _GRACE | _JUDGING | _POLICY | {"pdf_password": pdf_password}
)


@dataclass(frozen=True)
class TsaChoice:
    tsa: tuple[str, ...] = field(repr=False)
    tsa_policy: str | None
    tsa_rate: str | None

    def services(self) -> "list[TimeStampService]":
        return [self._service(name, first=not at) for at, name in enumerate(self.tsa)]

    def _service(self, name: str, first: bool) -> "TimeStampService":
        from hsmsign.pki.tsa_service import TimeStampService
        from hsmsign.tokens.pin_file import read_pin_file

        known = config().services
        stored = known.get(name) or next((s for s in known.values() if s["url"] == name), None)
        if stored is None and "://" not in name:
            message = f"--tsa is no URL, and not one of the services in {config().path}"
            raise UsageError("bad-tsa", message, "write it like https://tsa.example.com/")
        settings = {
            key.replace("-", "_"): value for key, value in (stored or {"url": name}).items()
        }
        if secret := settings.pop("password_file", None):
            settings["password"] = read_pin_file(secret)
        given: dict[str, Any] = {"policy": self.tsa_policy, "rate": self.tsa_rate}
        if first:  # credentials belong to one service, and never reach a fail-over
            given["user"] = os.environ.get("HSMSIGN_TSA_USER")
            given["password"] = os.environ.get("HSMSIGN_TSA_PASSWORD")
        return TimeStampService(**settings | {key: value for key, value in given.items() if value})


tsa_options = grouped(
    "tsa",
    TsaChoice,
    tsa=text(
        "--tsa",
        metavar="URL",
        multiple=True,
        help="A time-stamp service, or its name in the config file; repeat for fail-over.",
    ),
    tsa_policy=text("--tsa-policy", metavar="OID", help="Ask the service for this policy."),
    tsa_rate=text("--tsa-rate", metavar="N/SECONDS", help="Ask each service at most this often."),
)


def typed(*names: str) -> list[str]:
    """These options as they were typed on the command line, without any credential."""
    from hsmsign.pki.addresses import shown

    context = click.get_current_context()
    words = []
    for parameter in context.command.params:
        given = context.get_parameter_source(parameter.name or "") is ParameterSource.COMMANDLINE
        if given and parameter.opts[0] in names:
            value = context.params.get(parameter.name or "", context.meta["hsmsign.profile"])
            for each in value if isinstance(value, tuple) else [value]:
                word = shown(each) if parameter.name == "tsa" and "://" in each else each
                words += (
                    [parameter.opts[0]]
                    if each is True
                    else [parameter.opts[0], str(word)] * bool(each)
                )
    return words

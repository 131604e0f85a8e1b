"""The proxy that the environment names for a URL."""

import ipaddress
import urllib.request
from contextlib import suppress

from hsmsign.errors import ServiceError
from hsmsign.pki import addresses
from hsmsign.pki.addresses import Url


class Proxies:
    """http_proxy, https_proxy, all_proxy and no_proxy, in either letter case."""

    def __init__(self) -> None:
        self._settings = urllib.request.getproxies_environment()

    def for_url(self, url: Url) -> Url | None:
        setting = self._settings.get(url.scheme) or self._settings.get("all")
        # A proxy's loopback is not ours, so a service on this machine is always reached directly.
        if not setting or addresses.is_this_machine(url.host) or self._exempt(url):
            return None
        try:
            return addresses.parse_url(setting if "://" in setting else f"http://{setting}")
        except ServiceError as cause:
            raise ServiceError(
                "bad-proxy",
                f"the proxy {cause.message}",
                f"set {url.scheme}_proxy to an address like http://host:3128",
            ) from None

    def _exempt(self, url: Url) -> bool:
        host, address = url.host.rstrip("."), addresses.literal(url.host)
        for entry in self._settings.get("no", "").lower().replace(",", " ").split():
            domain = entry.lstrip("*.")
            names = (f".{host}", f".{host}:{url.port}")
            if entry == "*" or any(name.endswith(f".{domain}") for name in names):
                return True
            with suppress(ValueError):
                if address and address in ipaddress.ip_network(entry.strip("[]"), strict=False):
                    return True
        return False

"""A Beam plugin: a worker imports it once it has the job's options, before it loads any DoFn."""

from apache_beam.options.value_provider import RuntimeValueProvider

from transforms._io import secrets

if _name := RuntimeValueProvider.get_value(secrets.OPTION, str, None):
    secrets.load(_name)

"""Protocol buffers from a table of the fields that a reader needs, with no generated code."""

import functools
from collections.abc import Mapping
from typing import Any


class Schema:
    """Messages as `{name: {number: "type field"}}`, the root first. `type*` repeats.

    Fields that are left out are skipped. Absent numbers read as 0, and `HasField` tells them
    from a 0 that was written.
    """

    def __init__(self, messages: Mapping[str, Mapping[int, str]]):
        self._messages = messages

    def parse(self, encoded: bytes) -> Any:
        from google.protobuf.message import DecodeError

        try:
            return self.root.FromString(encoded)
        except DecodeError:
            raise ValueError("it does not parse as a protocol buffer") from None

    @functools.cached_property
    def root(self) -> Any:
        """The class of the root message."""
        from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

        kinds = descriptor_pb2.FieldDescriptorProto
        file = descriptor_pb2.FileDescriptorProto(name="schema.proto", syntax="proto2")
        for message_name, fields in self._messages.items():
            message = file.message_type.add(name=message_name)
            for number, declaration in fields.items():
                kind, name = declaration.split()
                field = message.field.add(name=name, number=number)
                field.label = kinds.LABEL_REPEATED if kind.endswith("*") else kinds.LABEL_OPTIONAL
                if (kind := kind.removesuffix("*")) in self._messages:
                    field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
                else:
                    field.type = getattr(kinds, f"TYPE_{kind.upper()}")
        pool = descriptor_pool.DescriptorPool()
        pool.Add(file)
        root = pool.FindMessageTypeByName(file.message_type[0].name)
        return message_factory.GetMessageClass(root)

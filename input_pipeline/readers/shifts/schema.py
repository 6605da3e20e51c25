"""The fields that are read of Shifts' `Scene` message."""

from input_pipeline.readers.common.protobuf import Schema

SCHEMA = Schema(
    {
        "Scene": {
            1: "bytes id",
            2: "Step* past_vehicles",
            3: "Step* past_pedestrians",
            4: "Track* past_ego",
            5: "Step* future_vehicles",
            6: "Request* requests",
            7: "PathGraph path_graph",
            9: "Tags tags",
            10: "Step* future_pedestrians",
            11: "Track* future_ego",
        },
        "Step": {1: "Track* tracks"},
        "Track": {
            1: "uint64 id",
            2: "Vector position",
            3: "Vector dimensions",
            4: "Vector velocity",
            6: "double yaw",
        },
        # Its trajectory tags describe the future, so they are not read.
        "Request": {1: "uint64 track_id"},
        "PathGraph": {1: "Points* lanes", 2: "Area* crosswalks", 3: "Area* road_polygons"},
        "Area": {1: "Points geometry"},
        "Points": {1: "Vector* points"},
        "Vector": {1: "double x", 2: "double y"},
        "Tags": {
            1: "int32 day_time",
            2: "int32 season",
            3: "int32 location",
            4: "int32 sun_phase",
            5: "int32 precipitation",
        },
    }
)

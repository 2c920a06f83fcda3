"""Photos with GPS in their EXIF."""

from fractions import Fraction

from PIL import ExifTags, Image
from PIL.ExifTags import GPS
from PIL.TiffImagePlugin import IFDRational


def gps_tags(latitude, longitude, height):
    def sexagesimal(degrees):
        minutes, seconds = divmod(Fraction(round(abs(degrees) * 3600e6), 10**6), 60)
        return tuple(map(IFDRational, (*divmod(minutes, 60), seconds)))

    return {
        GPS.GPSLatitudeRef: "NS"[bool(latitude < 0)],
        GPS.GPSLatitude: sexagesimal(latitude),
        GPS.GPSLongitudeRef: "EW"[bool(longitude < 0)],
        GPS.GPSLongitude: sexagesimal(longitude),
        GPS.GPSAltitudeRef: bytes([bool(height < 0)]),
        GPS.GPSAltitude: IFDRational(round(abs(height) * 1e4), 10**4),
    }


def geotag(source, destination, tags, version=b"0232"):
    exif = Image.Exif()
    exif[ExifTags.IFD.GPSInfo] = tags
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ExifVersion: version}
    destination.parent.mkdir(parents=True, exist_ok=True)
    Image.open(source).convert("RGB").save(destination, quality=97, exif=exif)

// Draws a folder of tiles. The page says which, in the attributes of its map element.
const element = document.getElementById("map");
const { url, corners, least, most, south, zoomIn, zoomOut } = element.dataset;
const map = L.map(element, { attributionControl: false, zoomControl: false, minZoom: +least, maxZoom: +most + 2 });
L.control.zoom({ zoomInTitle: zoomIn, zoomOutTitle: zoomOut }).addTo(map);
L.tileLayer(url, { maxNativeZoom: +most, maxZoom: +most + 2, tms: south === "yes", noWrap: true }).addTo(map);
map.fitBounds(JSON.parse(corners), { maxZoom: +most });

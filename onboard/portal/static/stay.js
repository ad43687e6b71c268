// A site's router changes the address as the reader moves about. This keeps the site's name in it, so that a reload, the
// Back button or a copied address does not lead to another site with the same paths.
(function () {
  var own = location.search.slice(1).split("&").filter(function (each) { return /^_(site|base)=/.test(each); }).join("&");
  ["pushState", "replaceState"].forEach(function (name) {
    var change = history[name];
    history[name] = function (state, title, address) {
      var url = new URL(address == null ? location.href : address, document.baseURI);
      if (own && !/[?&]_site=/.test(url.search)) url.search += (url.search ? "&" : "") + own;
      return change.call(history, state, title, url.href);
    };
  });
  document.currentScript.remove(); // a framework may expect the page just as it wrote it
})();

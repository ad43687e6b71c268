"""One short notice in many languages, each with the code page that an older editor saves it in. Model-written."""

NOTICES = [
    ("cp1256", "تحذير: الماء غير صالح للشرب. اغلوا الماء قبل الاستعمال."),
    ("cp1256", "إخلاء فوري للقرية"),
    ("cp1256", "عاجل: توزيع الغذاء والدواء غدا صباحا في المدرسة، الساعة 9."),
    ("cp1256", "هشدار: پل بسته است. لطفا آب را پيش از مصرف بجوشانيد."),
    ("cp1252", "Évacuation immédiate : l’eau n’est pas potable. Rendez-vous à l’école."),
    ("cp1252", "¡Atención! El puente está cerrado. ¿Necesita ayuda? Vaya mañana a la escuela."),
    ("cp1252", "Atenção: a água não é potável. Evacuação às 9h."),
    ("cp1252", "Achtung: Die Brücke ist gesperrt. Wasser gibt es in der Hauptstraße."),
    ("cp1252", "Boil water – it’s not safe. Bottles cost £1 or €1 • 100 °C for 3 minutes…"),
    ("cp1252", "Café open"),
    ("cp1250", "Uwaga: most jest zamknięty. Wodę należy przegotować przed użyciem."),
    ("cp1254", "Dikkat: köprü kapalı. İçme suyu okulda dağıtılıyor."),
    ("cp1251", "Внимание: мост закрыт. Воду нужно кипятить перед употреблением."),
    ("cp1251", "Увага: міст зачинено. Евакуація о 9 годині біля школи."),
    ("koi8-r", "Внимание: мост закрыт. Воду нужно кипятить перед употреблением."),
    ("cp1253", "Προσοχή: η γέφυρα είναι κλειστή. Βράστε το νερό πριν το πιείτε."),
    ("cp1255", "אזהרה: הגשר סגור. יש להרתיח את המים לפני השתייה."),
    ("cp874", "ประกาศ: สะพานปิด กรุณาต้มน้ำก่อนดื่ม และไปรวมกันที่โรงเรียน"),
    (
        "cp1258",
        "Chú ý: câ\u0300u đã đóng. Hãy đun sôi nươ\u0301c trươ\u0301c khi uô\u0301ng.".replace("ý", "y\u0301").replace(
            "ã", "a\u0303"
        ),
    ),
    ("gbk", "紧急通知：桥梁已经关闭，请大家把水烧开后再饮用，明天上午到学校领取食物。"),
    ("big5", "緊急通知：橋樑已經關閉，請大家把水燒開後再飲用，明天上午到學校領取食物。"),
    ("cp932", "緊急のお知らせ：橋は通行止めです。水は沸かしてから飲んでください。"),
    ("cp949", "긴급 공지: 다리가 폐쇄되었습니다. 물은 끓여서 마시고 학교로 대피하세요."),
    ("utf-16", "تحذير: الماء غير صالح للشرب"),
    ("utf-16-le", "Évacuation immédiate"),
    ("utf-16-le", "Внимание: мост закрыт, воду нужно кипятить"),
    ("utf-32", "紧急通知"),
    ("utf-8-sig", "紧急通知"),
]
